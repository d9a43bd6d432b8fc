"""Weights that make one sample stand for another, and weighted means with their errors.

The learned ratio gives precision, and a tilt that balances chosen means exactly gives validity.
The order is `inputs` -> `population` -> `weights`, by `terms` and `tilt` -> `checks` and `summary`.
"""
