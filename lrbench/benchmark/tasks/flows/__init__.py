"""Normalizing flows that stand in for two samples, so that their ratio is known."""
