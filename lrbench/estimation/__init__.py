"""The product for users' data: `RatioEstimator`, its verdict, and the ranking of methods.

It may import `methods` and what that may, and never the benchmark's packages.
"""
