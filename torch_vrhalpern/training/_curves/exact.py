"""A run's exact residuals, and what they say. They overrule what the batches' gradients suggest."""

import math
from collections.abc import Mapping
from typing import NamedTuple

_MOST = 1000  # that are kept; beyond it every second one is dropped


def curves_of(residual: float) -> Mapping[str, float]:
    """The points whose step is the number of passes."""
    logarithm = {"log10_residual_by_passes/exact": math.log10(residual)} if residual > 0 else {}
    return {"residual_by_passes/exact": residual, **logarithm}


class Trend(NamedTuple):
    """The largest residual, the least of the run's first half and of its second, and the last."""

    largest: float
    before: float
    now: float
    last: float

    @property
    def is_falling(self) -> bool:
        return self.now < 0.6 * self.before

    @property
    def is_done(self) -> bool:
        return self.last <= 1e-4 * self.largest


def noted(residuals: list[float], residual: float) -> list[float]:
    return [*(residuals if len(residuals) < _MOST else residuals[::2]), residual]


def trend_of(residuals: list[float]) -> Trend | None:
    half = len(residuals) // 2
    return Trend(max(residuals), min(residuals[:half]), min(residuals[half:]), residuals[-1]) if half else None
