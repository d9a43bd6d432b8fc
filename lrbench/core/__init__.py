"""What both products share: rows, folds, the statistics of two samples, and the verdict."""
