"""Residual curves of the methods on the paper's problems, with the settings of its figure."""

import math

import numpy as np
import torch

from ...problems._affine import QuadraticSaddle
from ._engines import have_numba, start_engine
from ._finite_sum import Method

Curve = list[tuple[float, float]]


def game_methods(A: torch.Tensor) -> dict[str, Method]:
    """The settings behind the published figure."""
    n = len(A)
    spectral, frobenius, p = float(torch.linalg.matrix_norm(A, 2)), float(A.norm()), 1 / n
    tau = 5 * math.sqrt(p * (1 - p)) / (math.sqrt(n) + 1)
    return {
        "EG": Method("Extragradient", 5 / spectral),
        "EAG": Method("ExtraAnchoredGradient", 5 / spectral),
        "VR-EG": Method("VRExtragradient", 3 * math.sqrt(p) / frobenius),
        "Algorithm 1": Method("VRHalpern", 5 / frobenius),
        "Algorithm 2": Method("InexactHalpern", math.sqrt(n) / frobenius, inner_lr=tau),
    }


def program_methods(n: int) -> dict[str, Method]:
    return {
        "EG": Method("Extragradient", 0.5),
        "EAG": Method("ExtraAnchoredGradient", 0.3),
        "VR-EG": Method("VRExtragradient", 0.01),
        "Algorithm 1": Method("VRHalpern", 0.3),
        "Algorithm 2": Method("InexactHalpern", math.sqrt(n), inner_lr=0.001),
    }


def trace(problem: QuadraticSaddle, method: Method, epochs: int, sampling: str = "uniform", seed: int = 0) -> Curve:
    """Epochs and the norm of the gradient mapping, from the point with 1 / m everywhere."""
    size = len(problem.A)
    engine = start_engine(problem, method, torch.full((2 * size,), 1 / size, dtype=torch.float64), sampling, seed)
    curve = [(0.0, problem.residual(*engine.players()))]
    for mark in np.unique(np.concatenate([np.geomspace(1, epochs, 150), np.linspace(0, epochs, 101)]).round()):
        if mark > engine.epochs and math.isfinite(curve[-1][1]):
            engine.advance(mark)
            curve.append((engine.epochs, problem.residual(*engine.players())))
    return curve


def runs_compiled() -> bool:
    """Whether `trace` has the compiled loop, and so can afford long curves."""
    return have_numba()
