"""Solving a GameModule with VRHalpernCurvature."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._runtime.closure import Closure
from .._runtime.vectors import copy_into
from ..game import GameModule, _source
from ..optim import NonFiniteError, VRHalpernCurvature
from ._kinks import AT_A_KINK, KinkFinish
from ._monitor import Monitor
from ._result import SolveResult, outcome, stopped
from ._sampling_plan import SamplingPlan, plan_sampling
from ._stalls import NOT_MONOTONE, StallWatch


def solve_game(
    game: GameModule, data: Any, tol: float, max_epochs: float, seed: int, monitor: Monitor
) -> tuple[SolveResult, str | None]:
    """Returns also what shows that the game is at fault, if anything does."""
    loader = data if isinstance(data, DataLoader) else DataLoader(data, batch_size=256)
    plan = plan_sampling(game, loader, seed)
    optimizer = plan.optimizer(game, seed, curvature_samples=_affordable_samples(game, plan, max_epochs))
    return run(game, plan, optimizer, tol, max_epochs, monitor)


def _affordable_samples(game: GameModule, plan: SamplingPlan, max_epochs: float) -> int | None:
    """A limit on the curvature's samples, if a metric from all of them would take a quarter of the budget."""
    size = sum(param.numel() for param in game._trainable().values())
    columns = size if size <= 1024 else 256
    samples = max(1, int(max_epochs * plan.num_samples / (4 * columns)))
    return samples if samples < min(plan.num_samples, 4096) else None


def _closures(game: GameModule, plan: SamplingPlan, optimizer: VRHalpernCurvature) -> Iterator[Closure | None]:
    source = _source.full_source(plan.loader)
    while plan.sampler is not None:
        for indices in plan.sampler:
            yield game.closure(next(source.read([indices])), plan.sampler.weights(indices))
        plan.after_epoch(game, optimizer)
    yield from itertools.repeat(None)


def run(
    game: GameModule, plan: SamplingPlan, optimizer: VRHalpernCurvature, tol: float, max_epochs: float, monitor: Monitor
) -> tuple[SolveResult, str | None]:
    """Step until the tolerance, the budget or a stall, and leave the game at the best point."""
    params, watch = game._trainable(), StallWatch(game._players())
    full = game.full_closure(plan.loader, batch_size=plan.full_batch_size)
    first, least, best, epochs = 0.0, math.inf, _copy(params), 0.0
    for closure in _closures(game, plan, optimizer):
        point, steps = _copy(params), optimizer.steps
        try:
            optimizer.step(closure, full, tol=tol)
        except NonFiniteError:
            if steps == 0:
                raise
            watch.look_for_cause(optimizer.found_non_monotone)
            break
        epochs = plan.evaluations(optimizer) / plan.num_samples
        if optimizer.residual is not None and optimizer.residual_is_exact and optimizer.residual_step == steps:
            monitor.note(optimizer.residual, epochs)
            first = first or optimizer.residual
            if optimizer.residual < least:
                least, best = optimizer.residual, point
            if optimizer.converged or watch.has_stalled(optimizer.residual, optimizer.found_non_monotone):
                break
        if epochs >= max_epochs:
            break

    _place(params, best)
    if optimizer.converged:  # then the last step measured it there
        message = outcome(True, least, tol, epochs, max_epochs)
        if optimizer.found_non_monotone:
            message += f" {NOT_MONOTONE} This point is stationary, and need not be the best."
    elif watch.cause is None and epochs >= max_epochs:
        message = outcome(False, least, tol, epochs, max_epochs)
    else:
        message = stopped(least, tol, watch.cause or _why_no_progress(params))
    result = SolveResult(best, least, optimizer.converged, epochs, _method(plan), message)
    rounding = max(torch.finfo(param.dtype).eps for param in params.values())
    if not result.converged and watch.cause is None and epochs < max_epochs and least > first * rounding**0.5:
        result = _past_kinks(game, KinkFinish(game, full, max_epochs - epochs), result, tol)
    return result, watch.cause


def _past_kinks(game: GameModule, finish: KinkFinish, stalled: SolveResult, tol: float) -> SolveResult:
    if not finish.run():
        _place(game._trainable(), stalled.solution)
        return dataclasses.replace(stalled, epochs=stalled.epochs + finish.epochs)
    residual, epochs = finish.residual(), stalled.epochs + finish.epochs
    message = f"Reached tol={tol:g}." if residual <= tol else stopped(residual, tol, AT_A_KINK)
    method = f"{stalled.method}, then Shor's r-algorithm"
    return SolveResult(_copy(game._trainable()), residual, residual <= tol, epochs, method, message)


@torch.no_grad()
def _place(params: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    copy_into(list(params.values()), list(values.values()))


def _why_no_progress(params: dict[str, Tensor]) -> str:
    if any(param.dtype != torch.float64 for param in params.values()):
        remedy = "Use float64 for the game and its data, or raise tol."
    else:
        remedy = "Smooth the loss, call game.eval() to turn noise off, or raise tol."
    return f"The residual stopped falling, as it does at the level of rounding, noise, or a kink in the loss. {remedy}"


def _copy(params: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: param.detach().clone() for name, param in params.items()}


def _method(plan: SamplingPlan) -> str:
    if plan.sampler is None:
        return "VRHalpernCurvature with full passes"
    drawn = "by leverage" if plan.sampler.evaluations else "uniformly"
    return f"VRHalpernCurvature with batches of {plan.sampler.batch_size}, drawn {drawn}"
