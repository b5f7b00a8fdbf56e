"""Solving a GameModule with VRHalpernCurvature, and judging its points in that optimizer's metric."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._runtime.closure import Closure
from .._runtime.replay import Replay
from .._runtime.vectors import copy_into, pointing_at
from ..game import GameModule, _batches, _source
from ..optim import NonFiniteError, VRHalpernCurvature
from ._gauge import Gauge
from ._goal import Goal
from ._monitor import Monitor
from ._result import SolveResult
from ._sampling_plan import SamplingPlan
from ._stalls import NOT_MONOTONE, STUCK, StallWatch


def solve_by_curvature(
    game: GameModule,
    plan: SamplingPlan,
    goal: Goal,
    seed: int,
    monitor: Monitor,
    earlier_epochs: float = 0.0,
    is_not_convex: bool = False,
) -> tuple[SolveResult, str | None]:
    """Step until the goal, the budget or a stall, and leave the game at the best point.

    Returns also what shows that the game is at fault, if anything does.
    """
    _shrink_a_far_start(game, plan)
    params, watch = game._trainable(), StallWatch(game._players())
    optimizer = plan.optimizer(game, seed, curvature_samples=_affordable_samples(game, plan, goal.max_epochs))
    full = game.full_closure(plan.loader, batch_size=plan.full_batch_size)
    gauge, start, epochs = Gauge(game, optimizer, full, goal), _copy(params), earlier_epochs
    best, residual, gap = start, math.inf, math.inf
    for closure in _closures(game, plan, optimizer):
        point, steps = _copy(params), optimizer.steps
        try:
            optimizer.step(closure, full)
        except NonFiniteError:
            if steps == 0:
                raise
            watch.look_for_cause(optimizer.found_non_monotone)
            break
        epochs = earlier_epochs + gauge.epochs + plan.evaluations(optimizer) / plan.num_samples
        if optimizer.residual is not None and optimizer.residual_is_exact and optimizer.residual_step == steps:
            measured = optimizer.residual, gauge.relative_gap(point)
            if gauge.is_solved_by_zero(point):
                point, measured = {name: torch.zeros_like(value) for name, value in point.items()}, (0.0, 0.0)
            monitor.note(measured[0], epochs, measured[1])
            if goal.rank(*measured) < goal.rank(residual, gap):
                best, (residual, gap) = point, measured
            if goal.is_ample(*measured) or watch.has_stalled(*measured, optimizer.found_non_monotone):
                break
        if epochs >= goal.max_epochs:
            break

    _place(params, best)
    if gap > goal.bound:
        gap = math.inf  # the gauge has not checked so large a one, and the metric may make it far too low
    cause = None if goal.is_met(residual, gap) else watch.cause
    if is_not_convex and all(map(torch.equal, best.values(), start.values())):
        cause = f"{NOT_MONOTONE} Check the signs of the losses, or start elsewhere."
    is_stuck = gap > goal.bound and epochs < goal.max_epochs
    converged = cause is None and goal.is_met(residual, gap)
    message = goal.message(residual, gap, epochs, cause or (STUCK if is_stuck else None))
    if converged and (optimizer.found_non_monotone or is_not_convex):
        message += f" {NOT_MONOTONE} This point is stationary, and need not be the best."
    return SolveResult(best, residual, converged, epochs, _method(plan), message, relative_gap=gap), cause


def _shrink_a_far_start(game: GameModule, plan: SamplingPlan) -> None:
    """Random weights on data in large units saturate a loss, which leaves no curvature to go by."""
    name, own = next(iter(game._players().items()))
    params, source = [param for param in own if param.requires_grad], _source.full_source(plan.loader)
    if not any(param.any() for param in params):
        return
    resolvents = game._resolvents()
    others = [param for param in game._trainable().values() if param in resolvents and param not in set(params)]
    allowed = [resolvents[param](param.detach().clone(), 1e-300) for param in others]

    def loss_at(factor: float) -> float:
        shrunk = [param.detach() * factor for param in params]
        with Replay([game], params), pointing_at(params + others, shrunk + allowed):
            return float(game.losses(_batches.copied(batch))[name].detach().mean())

    with Replay([], params):
        batch = _batches.to_device(next(source.read(source.chunks(plan.full_batch_size))), params[0].device)
    factor, at_zero = 1.0, abs(loss_at(0.0))
    while loss_at(factor) > 10 * at_zero > 0 and factor > 1e-60:
        factor /= 10
    for param in params:
        param.detach().mul_(factor)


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


@torch.no_grad()
def _place(params: dict[str, Tensor], values: dict[str, Tensor]) -> None:
    copy_into(list(params.values()), list(values.values()))


def _copy(params: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: param.detach().clone() for name, param in params.items()}


def _method(plan: SamplingPlan) -> str:
    if plan.sampler is None:
        return "VRHalpernCurvature with full passes"
    drawn = "by leverage" if plan.sampler.evaluations else "uniformly"
    return f"VRHalpernCurvature with batches of {plan.sampler.batch_size}, drawn {drawn}"
