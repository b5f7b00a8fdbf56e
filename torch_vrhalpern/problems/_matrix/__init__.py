"""The solver of matrix games."""
