"""What to run, on which workers, and what is already done."""
