"""The methods' weights, probabilities and restart rule, as functions of plain numbers that numba can compile too."""

import math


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


def page_probability(k: int, n: int) -> float:
    """p_k of Algorithm 1: the chance that F(u_k) is evaluated in full. It is 1 at u_0 and u_1."""
    if k < 2:
        return 1.0
    return 4 / (min(k - 1, math.sqrt(n)) + 5)


def snapshot_probability(batch_size: int, n: int) -> float:
    """p of Algorithm 3: cost(batch) / cost(full), capped at its value for n = 2, since p = 1 would give tau = 0."""
    return min(batch_size / n, 0.5)


def forb_step_size(probability: float, lipschitz: float) -> float:
    """tau of Algorithm 3."""
    return math.sqrt(probability * (1 - probability)) / (2 * lipschitz)


def settling_factor(k: float) -> float:
    """The learning rate's decay. Long early steps learn the data's coarse shape, and short later ones its detail."""
    return 4 / math.sqrt(1 + k / 100)


def warming_factor(k: int) -> float:
    """The learning rate's warm-up, while the second moments are still unreliable."""
    return min(1.0, k / 100)


def fading_factor(k: int, total_steps: int | None) -> float:
    """A linear decay over the second half of a run. It never reaches zero, so a run that is extended still moves."""
    return 1.0 if total_steps is None else min(1.0, max(0.02, 2 * (1 - k / total_steps)))
