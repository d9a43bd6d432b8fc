"""Functions of arrays: the log loss, two-sample measures, signed weights and resampling."""
