"""From simulated samples and data to a measurement.

What is learned serves only as statistics, whose sums over the data are compared with their exact
expectations. A poor classifier therefore widens an interval, and cannot bias it.

Reading:    `spec` -> `model` and `recipes` -> `reading` -> `events` -> `simulation`.
Training:   `trends` -> `statistics` -> `interpolation` -> `binning` and `cells` -> `moments`.
Measuring:  `observed` -> `estimates` -> `scores`, by `pooling` and `tails` -> `intervals` and
            `searches` -> `goodness` and `checks` -> `measurement`.
Writing:    `stored`, `page` and `workspace` -> `folder`.
"""
