"""From simulated samples and data to a measurement.

What is learned serves only as statistics, whose sums over the data are compared with their exact
expectations. A poor classifier therefore widens an interval, and cannot bias it.

Training: `spec` -> `simulation` -> `statistics` -> `moments`.
Measuring: `model` -> `estimates` -> `intervals` and `goodness` -> `measurement`.
"""
