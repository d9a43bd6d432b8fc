"""Weights that make one sample stand for another, and estimates from them with their errors.

The learned ratio gives precision, and a tilt that balances chosen means exactly gives validity.
The order is `request` -> `inputs` -> `population` -> `weights` -> `outcomes` -> `summary`. Every
estimate is a mean over the population with its linearisation, which `estimator` makes.
"""
