"""The payoffs of matrix games."""
