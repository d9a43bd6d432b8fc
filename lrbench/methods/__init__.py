"""Ways to estimate a ratio: `losses`, the `engines` that train networks, and the `learners`.

Both products get a method from `learners.get_learner`, and fit it with `crossfit`.
"""
