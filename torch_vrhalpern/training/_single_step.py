"""One training step of a game, with our optimizers or torch's, alone or taking turns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from .._runtime.closure import Closure
from .._runtime.norms import gradient_mapping
from .._runtime.replay import Replay
from .._runtime.vectors import sign
from ..game import GameModule, _batches, _source
from ..game._evaluation import Evaluation
from ..optim import NonFiniteError, _BaseOptimizer, _step_external
from ._batch_order import NO_SAMPLES


class Cost(NamedTuple):
    steps: int
    samples: int
    seconds: float


class Stepper:
    """Steps each optimizer in turn on one batch, computing for each only the gradients of its own players.

    Attributes:
        samples: evaluations of single F_i so far. Optimizers that take turns each evaluate a part of F_i, and
            together count as one.
        seconds: spent on reading batches and stepping. The caller adds to it.
        losses: each player's mean loss in the latest step.
        residual, exact: what the latest step measured at the point where it began, if anything.
    """

    def __init__(
        self,
        game: GameModule,
        optimizers: Sequence[Optimizer],
        loader: Any,
        micro_batch_size: int | None,
        full_batch_size: int | None,
    ) -> None:
        self.game, self.optimizers, self._micro = game, optimizers, micro_batch_size
        self.steps = self.samples = 0
        self.seconds = 0.0
        self.losses: dict[str, Tensor] = {}
        self.residual: float | None = None
        self.exact = self.converged = False
        self._players = game._players()
        self._chosen = [self._players_of(optimizer) for optimizer in optimizers]
        self.makes_full_passes = any(getattr(optimizer, "needs_full_pass", False) for optimizer in optimizers)
        self.full: Closure | None = None
        if self.makes_full_passes or (_source.is_indexable(loader) and _source.Source(loader).has_known_rows()):
            self.full = game.full_closure(loader, batch_size=full_batch_size or micro_batch_size)
        for optimizer in optimizers:
            self._check(optimizer)

    @property
    def cost(self) -> Cost:
        return Cost(self.steps, self.samples, self.seconds)

    def passes(self, samples: int) -> float:
        """0 on a stream, whose length is unknown."""
        return samples / self.full.count() if self.full is not None else 0.0

    def _players_of(self, optimizer: Optimizer) -> list[str]:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"fit() takes a torch optimizer or a list of them, not {type(optimizer).__name__}.")
        held = {param for group in optimizer.param_groups for param in group["params"]}
        names = [name for name, params in self._players.items() if held.intersection(params)]
        if not names:
            raise ValueError("The optimizer holds no parameter of this game. Build it on game.param_groups().")
        return names

    def _check(self, optimizer: Optimizer) -> None:
        name = type(optimizer).__name__
        if not isinstance(optimizer, _BaseOptimizer):
            if any(group.get("prox") is not None for group in optimizer.param_groups):
                raise ValueError(f"{name} would ignore the game's constraints (prox). Use one of our optimizers.")
        elif optimizer.needs_full_pass and len(self.optimizers) > 1:
            raise ValueError(f"{name} tracks the operator of the whole game. Give all players to one optimizer.")

    def step(self, batch: Any, weights: Tensor | None, tol: float | None, vote: bool) -> bool:
        """Returns whether any rank has voted to stop."""
        costs, residuals, votes = [], [], []
        parts = [] if batch is NO_SAMPLES else _batches.split(batch, weights, self._micro)
        for optimizer, chosen in zip(self.optimizers, self._chosen):
            closure = Evaluation(self.game, self._players, lambda: parts, chosen).closure()
            used = [closure, self.full] if self.full is not None else [closure]
            for each in used:
                each.vote = vote
            if isinstance(optimizer, _BaseOptimizer):
                cost, residual = self._step_ours(optimizer, closure, tol)
            else:
                cost, residual = self._step_external(optimizer, closure)
            costs.append(cost)
            residuals.append(residual)
            votes += [each.vote for each in used]
        self.samples += max(costs)
        self.steps += not self.converged
        self.residual = None if None in residuals else math.hypot(*residuals)  # type: ignore[arg-type]
        return any(votes)

    def _step_ours(self, optimizer: _BaseOptimizer, closure: Closure, tol: float | None) -> tuple[int, float | None]:
        steps, samples = optimizer.steps, optimizer.sample_evaluations
        alone = len(self.optimizers) == 1
        optimizer.step(closure, self.full if alone else None, tol=tol)
        self.losses |= optimizer._losses
        self.exact, self.converged = optimizer.residual_is_exact, optimizer.converged
        return optimizer.sample_evaluations - samples, optimizer.residual if optimizer.residual_step == steps else None

    def _step_external(self, optimizer: Optimizer, closure: Closure) -> tuple[int, float | None]:
        samples, residual = _step_external(optimizer, closure, self.steps)
        self.losses |= closure.losses
        self.exact = False
        return samples, residual

    def measure(self) -> float | None:
        """The residual at the parameters, by a full pass that leaves no trace on the run.

        With a resolvent it is |u - J(u - F(u))|, since no subgradient is at hand.
        """
        if self.full is None:
            return None
        with Replay([self.game], self.game.parameters()):
            operator = self.game._operator(self.full)
        by_param = {param: operator[name] for name, param in self.game._trainable().items()}
        groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
        for optimizer in self.optimizers:
            for group in optimizer.param_groups if getattr(optimizer, "_decay_in_operator", False) else ():
                for param in filter(by_param.__contains__, group["params"]):
                    by_param[param] = sign(group) * group["weight_decay"] * param.detach() + by_param[param]
        residual = gradient_mapping(groups, by_param, step=1.0)
        if not math.isfinite(residual):
            raise NonFiniteError("A full pass gave a non-finite operator.\nLower lr, or check the data for NaN.")
        return residual
