"""The few nouns that everything shares: rows, folds and the training protocol."""
