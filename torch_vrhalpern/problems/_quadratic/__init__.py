"""Solving a QuadraticSaddle: its scaling, a first-order iteration, and an exact finish."""
