"""Solving a GameModule with VRHalpernCurvature."""

import itertools
import math
from collections.abc import Iterator

import torch

from ..._runtime.closure import Closure
from ..._runtime.replay import Replay
from ..._runtime.vectors import pointing_at
from ...game import GameModule, _batches, _source
from ...optim import NonFiniteError, VRHalpernCurvature
from .._judge import Status
from .._sampling_plan import SamplingPlan
from .._search import Point, Search
from .gap import GapEstimate
from .stalls import StallWatch


def by_curvature(search: Search, game: GameModule, plan: SamplingPlan, seed: int) -> Status:
    """Step from the game's parameters until the goal, the budget or a stall."""
    goal, earlier_epochs = search.goal, search.epochs
    _shrink_saturated_start(game, plan)
    params, watch = game._trainable(), StallWatch(game._players())
    optimizer = plan.optimizer(game, seed, curvature_samples=_affordable_samples(game, plan, goal.max_epochs))
    full = game.full_closure(plan.loader, batch_size=plan.full_batch_size)
    estimate, start = GapEstimate(game, optimizer, full, goal), _copy(params)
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
        search.epochs = earlier_epochs + estimate.epochs + plan.evaluations(optimizer) / plan.num_samples
        if optimizer.residual is not None and optimizer.residual_is_exact and optimizer.residual_step == steps:
            measured = optimizer.residual, estimate.relative_gap(point)
            if estimate.is_solved_by_zero(point):
                point, measured = {name: torch.zeros_like(value) for name, value in point.items()}, (0.0, 0.0)
            search.monitor.note(measured[0], search.epochs, measured[1])
            if goal.rank(*measured) < goal.rank(residual, gap):
                best, (residual, gap) = point, measured
            if goal.should_stop(*measured) or watch.has_stalled(*measured, optimizer.found_non_monotone):
                break
        if search.epochs >= goal.max_epochs:
            break

    search.methods.append(_method(plan))
    search.offer(best, residual, gap if gap <= goal.bound else math.inf)  # a larger one is not checked
    search.runaway = watch.runaway
    if search.is_not_monotone and all(map(torch.equal, best.values(), start.values())):
        return Status.NOT_MONOTONE  # a stationary start may be a maximum
    search.is_not_monotone |= optimizer.found_non_monotone
    if goal.is_met(residual, gap):
        return Status.CONVERGED
    is_cut_short = search.epochs >= goal.max_epochs and not watch.has_long_gained_nothing
    if is_cut_short:
        return Status.OUT_OF_BUDGET
    has_own_scales = game._defines("losses") and len(game._players()) > 1
    return Status.UNBALANCED if watch.status is Status.NOT_MONOTONE and has_own_scales else watch.status


def _shrink_saturated_start(game: GameModule, plan: SamplingPlan) -> None:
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


def _copy(params: Point) -> Point:
    return {name: param.detach().clone() for name, param in params.items()}


def _method(plan: SamplingPlan) -> str:
    if plan.sampler is None:
        return "VRHalpernCurvature with full passes"
    drawn = "by leverage" if plan.sampler.evaluations else "uniformly"
    return f"VRHalpernCurvature with batches of {plan.sampler.batch_size}, drawn {drawn}"
