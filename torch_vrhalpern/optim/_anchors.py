"""Anchors: how hard the iterate is pulled toward one, and when it is moved."""

from .. import _checks
from ._progress import Progress


def page_weight(k: int) -> float:
    """lambda_k of Algorithm 1."""
    return 2 / (k + 4)


def halpern_weight(k: int) -> float:
    """lambda_k of Algorithm 2 and of the extra anchored gradient method."""
    return 1 / (k + 2)


def trailing_rate(k: int) -> float:
    """gamma_k of the trailing anchor. Iterate j gets a weight like j^20, so the average lags by k / 22 steps."""
    return 21 / (k + 20)


def trailing_weight(k: int) -> float:
    """lambda_k toward the trailing anchor."""
    return 15 / (k + 80)


def restart_due(residual: float, at_anchor: float, last: float) -> bool:
    """Whether a run has gained enough: a fifth of the anchor's residual, or half of it and rising again."""
    return residual <= 0.2 * at_anchor or last < residual <= 0.5 * at_anchor


def check_restart(restart: str | None) -> str | None:
    _checks.one_of("restart", restart, (None, "adaptive"))
    return restart


def observe(progress: Progress, residual: float | None, restart: str | None) -> bool:
    """Note a residual that the method has anyway. Returns whether the anchor moves to the point that has it."""
    if restart is None or residual is None:
        return False
    at_anchor, last = progress.anchor_residual, progress.last_residual
    progress.last_residual = residual
    if at_anchor is None or last is None:
        progress.anchor_residual = residual
        return False
    if not (at_anchor > 0 and restart_due(residual, at_anchor, last)):
        return False
    progress.anchor_residual = residual
    progress.restarts += 1
    return True
