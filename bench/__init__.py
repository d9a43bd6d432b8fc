"""The asv benchmarks, and the scripts that measure the tables in docs/."""
