"""Ways to estimate a ratio: `losses`, the `engines` that train networks, and the `learners`.

Both products get a method from `learners.get_learner`. Users' data are fitted by `crossfit`.
The benchmark trains one network on one split, as the paper does, and cross-fits `auto` and
the peers that derive from `FoldAveraging`.
"""
