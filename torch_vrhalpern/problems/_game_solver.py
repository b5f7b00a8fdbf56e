"""Solving a GameModule: by Newton's method if it is small or has kinks, and otherwise by VRHalpernCurvature."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from .._runtime.replay import Replay
from ..game import ConstrainedGame, GameModule, _batches, _source
from ..game._evaluation import checked
from ..game._supervised import SupervisedGame
from ._by_curvature import solve_by_curvature
from ._by_newton import NewtonAttempt
from ._float64 import Widening, in_float64, overriding
from ._goal import Goal
from ._monitor import Monitor
from ._result import SolveResult
from ._sampling_plan import plan_sampling
from ._stalls import NOT_MONOTONE

_NEEDS_DATA = "This game needs its data. Call solve(game, data), with a tuple of tensors, a dataset or a DataLoader."


def solve_game(game: GameModule, data: Any, goal: Goal, seed: int, monitor: Monitor) -> SolveResult:
    if not game._trainable():
        raise ValueError("No player has a parameter of the game that requires a gradient. Register or unfreeze one.")
    if any(map(is_lazy, game.parameters())):
        batch = None if data is None else next(iter(_loader(game, data)))
        game.losses(_batches.to_device(batch, next(game.parameters()).device))  # which gives them their shapes
    dtypes: dict[Tensor, torch.dtype] = {param: param.dtype for param in game.parameters()}
    with in_float64(game), _without_data(game) if data is None else contextlib.nullcontext():
        plan = plan_sampling(game, _loader(game, torch.zeros(1) if data is None else data), seed)
        newton = NewtonAttempt(game, plan, goal, monitor, dtypes)
        result = newton.run()
        if result is None:
            result, cause = solve_by_curvature(game, plan, goal, seed, monitor, newton.epochs, newton.is_not_convex)
            is_hopeless = newton.was_tried or result.epochs >= goal.max_epochs or NOT_MONOTONE in (cause or "")
            if not result.converged and not is_hopeless:
                newton.epochs = result.epochs
                result = newton.run(as_last_resort=True) or result
        if isinstance(game, ConstrainedGame):
            with Widening() if dtypes[game.multipliers] != game.multipliers.dtype else contextlib.nullcontext():
                reports, faults = game._verdict(plan.loader, plan.full_batch_size)
            message = " ".join([result.message, *faults])
            result = dataclasses.replace(result, constraints=reports, constraints_hold=not faults, message=message)
    solution = {name: param.detach().clone() for name, param in game._trainable().items()}
    return dataclasses.replace(result, solution=solution)


@contextlib.contextmanager
def _without_data(game: GameModule) -> Iterator[None]:
    """The game gets None for a batch, and its losses, which are single numbers, count as those of one sample."""
    if isinstance(game, SupervisedGame):
        raise TypeError(_NEEDS_DATA)

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        def of_one_sample(*args: Any) -> Any:
            try:
                losses = method(*args[:-1], None)
            except (TypeError, AttributeError) as error:
                if "NoneType" not in str(error):
                    raise
                raise TypeError(_NEEDS_DATA) from error
            return _batches.map_batch(lambda loss: loss.reshape(-1) if isinstance(loss, Tensor) else loss, losses)

        return of_one_sample

    with overriding(game, wrap):
        yield


def _loader(game: GameModule, data: Any) -> DataLoader:
    """Tensors of one shape may be the samples or the columns. They are the samples if the game takes them so."""
    if _source.is_tuple_of_arrays(data) and len({each.shape for each in data}) == 1:
        loader = DataLoader(data, batch_size=256)
        with contextlib.suppress(Exception), Replay([game], game.parameters()):
            batch = _batches.to_device(next(iter(loader)), next(game.parameters()).device)
            checked(game.losses(batch), batch, game._players())
            return loader
    return _source.loader_of(data, 256)
