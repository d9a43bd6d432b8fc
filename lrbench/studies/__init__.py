"""What the benchmark runs, on which workers, and what is already done.

It may import `results` and what that may.
"""
