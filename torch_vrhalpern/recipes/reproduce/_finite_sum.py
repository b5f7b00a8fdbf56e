"""An affine problem as a finite sum, and the settings of one method on it.

A sample is a pair of coordinates, one of x and one of y. Its operator is the two matching columns of the Jacobian,
each times its coordinate and divided by the chance of drawing it: in a matrix game, a row and a column of A.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._runtime import checks
from ...optim import _schedules
from ...problems._affine import QuadraticSaddle

METHODS = ("Extragradient", "ExtraAnchoredGradient", "VRExtragradient", "VRHalpern", "InexactHalpern")


@dataclass(frozen=True)
class Method:
    """One of `METHODS` and its settings. Algorithm 2 takes M_k = floor(inner_factor n log(k + 2))."""

    name: str
    lr: float | None  # None for the VRHalpern that tunes itself, which has no compiled loop
    restart: str | None = None
    inner_lr: float = 0.5
    inner_factor: float = 0.05

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, METHODS)
        if self.lr is not None:
            checks.positive("lr", self.lr)


def paper_inner_count(factor: float, n: int, k: int) -> int:
    return max(1, int(factor * n * math.log(k + 2)))


class FiniteSum:
    """The terms of the sum, and their distribution.

    Attributes:
        columns: the Jacobian's columns, as rows.
        weights: 1 / q for each coordinate.
        n: the cost of a full evaluation in samples, which for a rectangular game is the harmonic mean of its sides.
    """

    def __init__(self, problem: QuadraticSaddle, method: Method, sampling: str, seed: int) -> None:
        checks.one_of("sampling", sampling, ("uniform", "importance"))
        self.problem, self.method, self.seed = problem, method, seed
        self.columns = problem._jacobian().T.contiguous().cpu().numpy()
        self.offset = np.concatenate([problem.p.cpu().numpy(), problem.q.cpu().numpy()])
        rows, self.split = problem.A.shape
        self.n = round(2 * rows * self.split / (rows + self.split))
        self.batch_size = math.ceil(math.sqrt(self.n)) if method.name == "VRHalpern" else 1
        self.probability = _schedules.snapshot_probability(1, self.n)
        importance = np.square(self.columns).sum(1) if sampling == "importance" else np.ones(len(self.columns))
        importance = np.maximum(importance, 1e-12 * importance.max() or 1.0)
        self._probabilities = [part / part.sum() for part in np.split(importance, [self.split])]
        self.weights = 1 / np.concatenate(self._probabilities)
        self._paired = sampling == "uniform" and rows == self.split
        self._generator = np.random.default_rng(seed)

    def draw(self, steps: int) -> np.ndarray:
        """Coordinates for this many steps, shape (steps, 2 b). With equal sides, sample i is coordinate i of both."""
        shape = (steps, self.batch_size)
        if not self._paired:
            for_x, for_y = (self._generator.choice(len(q), shape, p=q) for q in self._probabilities)
            return np.concatenate([for_x, for_y + self.split], 1)
        chosen = self._generator.integers(self.n, size=shape)
        redo = np.arange(steps if self.batch_size > 1 else 0)
        while len(redo := redo[(np.diff(np.sort(chosen[redo]), axis=1) == 0).any(1)]):  # without replacement
            chosen[redo] = self._generator.integers(self.n, size=(len(redo), self.batch_size))
        return np.concatenate([chosen, chosen + self.split], 1)
