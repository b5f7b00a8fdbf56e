"""The two problems of the paper's experiments."""

import numpy as np

from .._runtime import checks
from ._affine import MatrixGame, QuadraticSaddle


def policeman_and_burglar(size: int = 500, form: str = "classic", *, theta: float = 0.8, seed: int = 1) -> MatrixGame:
    """Nemirovski's game, with z standard normal.

    Args:
        form: "classic" is A_ij = |z_j| (1 - exp(-theta |i - j|)), the game of the paper's figure. "signed" has z_i
            in place of |z_j|, as in the paper's text.
    """
    checks.count("size", size)
    checks.one_of("form", form, ("classic", "signed"))
    z, index = np.random.RandomState(seed).randn(size), np.arange(size)
    escape = 1 - np.exp(-theta * np.abs(index[:, None] - index))
    return MatrixGame(escape * (np.abs(z) if form == "classic" else z[:, None]))


def ouyang_xu(size: int = 200) -> QuadraticSaddle:
    """Ouyang and Xu's hard quadratic program: x^T H x / 2 - h^T x - <A x - b, y>, with H = 2 A^T A."""
    checks.count("size", size)
    A = np.fliplr(np.eye(size) - np.eye(size, k=1)) / 4
    b, h = np.full(size, 0.25), np.eye(size)[-1] / 4
    return QuadraticSaddle(-A, P=2 * A.T @ A, p=-h, q=-b)
