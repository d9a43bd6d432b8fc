"""Ways to estimate a ratio: `losses`, the `engines` that train networks, and the `learners`.

Both products use them through `learners.get_learner`. It may import `tasks` and what that may.
"""
