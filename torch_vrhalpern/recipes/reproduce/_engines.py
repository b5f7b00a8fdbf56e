"""Running a method on an affine problem: in the compiled loop if possible, and otherwise with the optimizers.

Given one seed, both engines use the same coins and batches and so follow the same path.
"""

import functools
import importlib.util
import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import optim
from ... import prox as resolvents
from ..._runtime.coin import uniform
from ...problems._affine import QuadraticSaddle
from ._finite_sum import METHODS, FiniteSum, Method, paper_inner_count

_DRAWS = 8192  # steps drawn at a time


class Engine:
    """A run in progress. `point` is the iterate: x and then y."""

    def __init__(self, terms: FiniteSum, start: Tensor) -> None:
        self.terms, self.point = terms, start.detach().to("cpu", torch.float64, copy=True)
        self.steps = self.samples = self.restarts = 0
        self._batches = terms.draw(0)

    @property
    def epochs(self) -> float:
        return self.samples / self.terms.n

    def players(self) -> tuple[Tensor, Tensor]:
        point = self.point.to(self.terms.problem.A.device, copy=True)
        return point[: self.terms.split], point[self.terms.split :]

    def advance(self, epochs: float) -> None:
        """Step until this many epochs are spent in all. Algorithm 2 goes on to the end of its inner loop."""
        finished = self.epochs >= epochs
        while not finished:
            if not len(self._batches):
                self._batches = self.terms.draw(_DRAWS)
            before = self.steps
            finished = self._run(self._batches, epochs * self.terms.n)
            self._batches = self._batches[self.steps - before :]

    def _run(self, batches: np.ndarray, limit: float) -> bool:
        """Take a step for each batch, or fewer if the limit on samples is reached; returns whether it was."""
        raise NotImplementedError


class TorchEngine(Engine):
    def __init__(self, terms: FiniteSum, start: Tensor) -> None:
        super().__init__(terms, start)
        method, problem = terms.method, terms.problem
        self._players = self.point[: terms.split], self.point[terms.split :]
        groups = [{"params": [u], "prox": prox} for u, prox in zip(self._players, (problem.prox_x, problem.prox_y))]
        options: dict[str, Any] = {"seed": terms.seed} | ({"restart": method.restart} if method.restart else {})
        kind = getattr(optim, method.name)
        if kind.needs_full_pass:
            options |= {"num_samples": terms.n, "batch_size": terms.batch_size}
        if kind is optim.InexactHalpern:
            count = functools.partial(paper_inner_count, method.inner_factor, terms.n)
            options |= {"inner_lr": method.inner_lr, "inner_steps": count}
        self._optimizer = kind(groups, method.lr, **options)
        self._columns, self._offset = torch.from_numpy(terms.columns), torch.from_numpy(terms.offset)
        self._weights = torch.from_numpy(terms.weights) / terms.batch_size

    def _leave(self, value: Tensor) -> None:
        self._players[0].grad, self._players[1].grad = value[: self.terms.split], value[self.terms.split :]

    def _full(self) -> None:
        self._leave(torch.cat(self._players) @ self._columns + self._offset)

    def _batch(self, chosen: Tensor) -> None:
        self._leave((torch.cat(self._players)[chosen] * self._weights[chosen]) @ self._columns[chosen] + self._offset)

    def _run(self, batches: np.ndarray, limit: float) -> bool:
        optimizer, terms = self._optimizer, self.terms
        for chosen in torch.from_numpy(batches):
            optimizer.step(functools.partial(self._batch, chosen), self._full)
            self.steps, self.restarts = optimizer.steps, optimizer.restarts
            self.samples = optimizer.full_evaluations * terms.n + optimizer.batch_evaluations * terms.batch_size
            if self.samples >= limit and getattr(optimizer, "inner_step", 0) == 0:
                return True
        return False


class CompiledEngine(Engine):
    def __init__(self, terms: FiniteSum, start: Tensor) -> None:
        from . import _kernels as kernels

        super().__init__(terms, start)
        self._kernels, method = kernels, terms.method
        self._matrix = kernels.pack_columns(terms.columns, terms.offset, terms.weights / terms.batch_size)
        self._resolvents = kernels.pack_resolvents(terms.problem, terms.split, len(self.point))
        self._settings = kernels.Settings(
            METHODS.index(method.name),
            terms.n,
            float(method.lr or 0.0),
            terms.probability,
            float(method.inner_lr),
            float(method.inner_factor),
            method.restart is not None,
        )
        self._vectors = np.tile(self.point.numpy(), (kernels.VECTORS, 1))
        self._counts, self._residuals = np.zeros(kernels.COUNTS, np.int64), np.full(2, -1.0)
        self.point = torch.from_numpy(self._vectors[0])

    def _run(self, batches: np.ndarray, limit: float) -> bool:
        coins = uniform(self.terms.seed, np.arange(self.steps, self.steps + len(batches), dtype=np.uint64))
        state = self._vectors, self._counts, self._residuals
        finished = self._kernels.run(
            self._settings, self._matrix, self._resolvents, state, coins, batches, float(limit)
        )
        self.steps, self.samples, self.restarts = self._counts[:3].tolist()
        return finished


@functools.cache
def have_numba() -> bool:
    found = importlib.util.find_spec("numba") is not None
    if not found:
        logging.getLogger("torch_vrhalpern").warning(
            "Running on torch. This could be much faster with numba: install the `fast` extra, or `pip install numba`."
        )
    return found


def start_engine(
    problem: QuadraticSaddle, method: Method, start: Tensor, sampling: str = "uniform", seed: int = 0
) -> Engine:
    terms = FiniteSum(problem, method, sampling, seed)
    ours = all(
        prox is None or type(prox).__module__ == resolvents.__name__ for prox in (problem.prox_x, problem.prox_y)
    )
    return CompiledEngine(terms, start) if ours and method.lr and have_numba() else TorchEngine(terms, start)
