"""The inner loops that NumPy is too slow for. `loops` has them, and the modules here call them."""
