"""Estimates of Lipschitz constants. They are written in `game`, and this import path is public too."""

from .game import estimate_lipschitz, estimate_sample_lipschitz

__all__ = ["estimate_lipschitz", "estimate_sample_lipschitz"]
