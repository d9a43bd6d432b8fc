"""What the benchmark runs, on which workers, and what is already done."""
