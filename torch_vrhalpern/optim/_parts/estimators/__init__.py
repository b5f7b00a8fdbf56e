"""Estimators of F. They evaluate while a step is planned, and change stored state only in `commit`."""
