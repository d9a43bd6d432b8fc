"""What the benchmark found: scores, the result's format, the paper's figures, regressions."""
