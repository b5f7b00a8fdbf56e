"""The compiled loop for affine problems. It follows the optimizers step for step, and allocates nothing in a step.

Numba's cache does not notice edits to the _schedules imported here: after changing one, touch this file.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit

from ... import prox
from ...optim import _schedules
from ...problems._affine import QuadraticSaddle
from ._finite_sum import paper_inner_count

Array = Any
# Reordering sums lets them vectorise. NaN and infinity keep their meaning, for unbounded boxes and divergence.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def _compile(function: Any) -> Any:
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return njit(**_OPTIONS)(function)


_page_weight = njit(_schedules.page_weight)
_halpern_weight = njit(_schedules.halpern_weight)
_restart_due = njit(_schedules.restart_due)
_page_probability = njit(_schedules.page_probability)
_inner_count = njit(paper_inner_count)

_EG, _EAG, _VR_EG, _VR_HALPERN, _INEXACT = range(5)  # in the order of METHODS
_POINT, _ANCHOR, _OTHER, _OPERATOR, _CENTER, _HALF, _MOVED, _SUBGRADIENT, VECTORS = range(9)
_STEPS, _SAMPLES, _RESTARTS, _K, _INNER, COUNTS = range(6)
_NONE, _SIMPLEX, _BOX, _L1, _SQUARED_L2, _L2_BALL, _L1_BALL = range(7)


class Settings(NamedTuple):
    method: int
    n: int
    lr: float
    probability: float
    inner_lr: float
    inner_factor: float
    restart: bool


class Columns(NamedTuple):
    """Column j is values[starts[j]:starts[j + 1]], at `rows` if sparse and otherwise from row `firsts[j]` on."""

    values: Array
    starts: Array
    rows: Array
    firsts: Array
    sparse: bool
    offset: Array
    weights: Array


class Resolvents(NamedTuple):
    """For each player its kind, its weight or radius, and the last threshold of its simplex projection."""

    bounds: Array
    kinds: Array
    sizes: Array
    thresholds: Array
    low: Array
    high: Array


def pack_columns(columns: Array, offset: Array, weights: Array) -> Columns:
    kept = columns != 0
    span = np.maximum.accumulate(kept, 1) & np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1]
    sparse = bool(4 * kept.sum() < span.sum())
    kept = kept if sparse else span
    starts = np.concatenate([[0], np.cumsum(kept.sum(1))])
    rows = np.ascontiguousarray(np.nonzero(kept)[1]) if sparse else np.zeros(0, np.int64)
    return Columns(columns[kept], starts, rows, kept.argmax(1), sparse, offset, weights)


def pack_resolvents(problem: QuadraticSaddle, split: int, size: int) -> Resolvents:
    kinds = {type(None): _NONE, prox.Simplex: _SIMPLEX, prox.Box: _BOX, prox.NonNegative: _BOX, prox.L1: _L1}
    kinds |= {prox.SquaredL2: _SQUARED_L2, prox.L2Ball: _L2_BALL, prox.L1Ball: _L1_BALL}
    both, bounds = (problem.prox_x, problem.prox_y), np.array([0, split, size])
    low, high = np.zeros(size), np.full(size, np.inf)
    for each, part in zip(both, (slice(split), slice(split, None))):
        if isinstance(each, prox.Box):
            low[part], high[part] = (
                torch.as_tensor(b, dtype=torch.float64).cpu().numpy() for b in (each.low, each.high)
            )
    sizes = np.array([float(getattr(each, "weight", getattr(each, "radius", 1.0))) for each in both])
    return Resolvents(bounds, np.array([kinds[type(each)] for each in both]), sizes, np.zeros(2), low, high)


@_compile
def _add_column(matrix: Columns, j: int, factor: float, out: Array) -> None:
    values = matrix.values[matrix.starts[j] : matrix.starts[j + 1]]
    if matrix.sparse:
        for i in range(len(values)):
            out[matrix.rows[matrix.starts[j] + i]] += factor * values[i]
    else:
        run = out[matrix.firsts[j] :]
        for i in range(len(values)):
            run[i] += factor * values[i]


@_compile
def _copy(source: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@_compile
def _evaluate(matrix: Columns, point: Array, out: Array) -> None:
    _copy(matrix.offset, out)
    for j in range(len(point)):
        if point[j] != 0:
            _add_column(matrix, j, point[j], out)


@_compile
def _add_pair(matrix: Columns, batch: Array, point: Array, earlier: Array, factor: float, out: Array) -> None:
    """out += factor * (F_S(point) - F_S(earlier))."""
    for j in batch:
        if point[j] != earlier[j]:
            _add_column(matrix, j, factor * matrix.weights[j] * (point[j] - earlier[j]), out)


@_compile
def _move(point: Array, target: Array, weight: float, direction: Array, step: float, out: Array) -> None:
    for i in range(len(out)):
        out[i] = point[i] + weight * (target[i] - point[i]) - step * direction[i]


@_compile
def _norm_of_sum(first: Array, factor: float, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += (first[i] + factor * second[i]) ** 2
    return math.sqrt(total)


@_compile
def _threshold(values: Array, total: float, guess: float) -> float:
    """The t with sum of max(values - t, 0) = total, by Newton's method from the last step's t. It needs no sort."""
    previous = -1
    for _ in range(len(values) + 3):
        above, count = 0.0, 0
        for i in range(len(values)):
            inside = values[i] > guess
            above += values[i] if inside else 0.0
            count += inside
        if count == previous:
            break
        guess, previous = (above - total) / count if count else values.max() - total, count
    return guess


@_compile
def _resolve(resolvents: Resolvents, moved: Array, step: float, out: Array) -> None:
    """out = J_{step G}(moved)."""
    for player in range(2):
        start, stop = resolvents.bounds[player], resolvents.bounds[player + 1]
        values, result = moved[start:stop], out[start:stop]
        kind, size = resolvents.kinds[player], resolvents.sizes[player]
        if kind == _SIMPLEX:
            cut = resolvents.thresholds[player] = _threshold(values, 1.0, resolvents.thresholds[player])
            for i in range(len(values)):
                result[i] = values[i] - cut if values[i] > cut else 0.0
        elif kind == _BOX:
            for i in range(len(values)):
                result[i] = min(max(values[i], resolvents.low[start + i]), resolvents.high[start + i])
        elif kind in (_L1, _L1_BALL):
            for i in range(len(values)):
                result[i] = abs(values[i])
            cut = step * size if kind == _L1 else max(0.0, _threshold(result, size, 0.0))
            for i in range(len(values)):
                result[i] = math.copysign(max(result[i] - cut, 0.0), values[i])
        else:
            factor = 1 / (1 + step * size) if kind == _SQUARED_L2 else 1.0
            if kind == _L2_BALL:
                factor = min(1.0, size / _norm_of_sum(values, 0.0, values))
            for i in range(len(values)):
                result[i] = factor * values[i]


@_compile
def _restarts(settings: Settings, state: Any, residual: float) -> bool:
    """As `anchors.observe`, and on a restart the anchor moves to the point."""
    vectors, counts, seen = state
    due = settings.restart and seen[0] > 0 and _restart_due(residual, seen[0], seen[1])
    if due or seen[0] < 0:
        seen[0] = residual
    seen[1] = residual
    if due:
        _copy(vectors[_POINT], vectors[_ANCHOR])
        counts[_RESTARTS] += 1
        counts[_K] = 0
    return due


@_compile
def _restart_on_refresh(settings: Settings, resolvents: Resolvents, state: Any) -> None:
    vectors, counts, _ = state
    if settings.restart and counts[_STEPS] > 0:
        _restarts(settings, state, _norm_of_sum(vectors[_OPERATOR], 1.0, vectors[_SUBGRADIENT]))
    elif settings.restart and resolvents.kinds[0] == _NONE and resolvents.kinds[1] == _NONE:
        _restarts(settings, state, _norm_of_sum(vectors[_OPERATOR], 0.0, vectors[_OPERATOR]))


@_compile
def _anchored_update(resolvents: Resolvents, vectors: Array, weight: float, step: float) -> None:
    point, moved, subgradient = vectors[_POINT], vectors[_MOVED], vectors[_SUBGRADIENT]
    _move(point, vectors[_ANCHOR], weight, vectors[_OPERATOR], step, moved)
    _resolve(resolvents, moved, step, point)
    for i in range(len(point)):
        subgradient[i] = (moved[i] - point[i]) / step


@_compile
def _extragradient(settings: Settings, matrix: Columns, resolvents: Resolvents, state: Any) -> None:
    vectors, counts, _ = state
    _evaluate(matrix, vectors[_POINT], vectors[_OPERATOR])
    _restart_on_refresh(settings, resolvents, state)
    weight = _halpern_weight(counts[_K]) if settings.method == _EAG else 0.0
    _move(vectors[_POINT], vectors[_ANCHOR], weight, vectors[_OPERATOR], settings.lr, vectors[_MOVED])
    _resolve(resolvents, vectors[_MOVED], settings.lr, vectors[_HALF])
    _evaluate(matrix, vectors[_HALF], vectors[_OPERATOR])
    _anchored_update(resolvents, vectors, weight, settings.lr)
    counts[_K] += 1
    counts[_SAMPLES] += 2 * settings.n


@_compile
def _vr_halpern(
    settings: Settings, matrix: Columns, resolvents: Resolvents, state: Any, coin: float, batch: Array
) -> None:
    vectors, counts, _ = state
    if coin < _page_probability(counts[_STEPS], settings.n):
        _evaluate(matrix, vectors[_POINT], vectors[_OPERATOR])
        _restart_on_refresh(settings, resolvents, state)
        counts[_SAMPLES] += settings.n
    else:
        _add_pair(matrix, batch, vectors[_POINT], vectors[_OTHER], 1.0, vectors[_OPERATOR])
        counts[_SAMPLES] += len(batch)
    _copy(vectors[_POINT], vectors[_OTHER])
    step = settings.lr if counts[_STEPS] else settings.lr / (2 * _page_weight(1))
    _anchored_update(resolvents, vectors, _page_weight(counts[_K]), step)
    counts[_K] += 1


@_compile
def _vr_extragradient(
    settings: Settings, matrix: Columns, resolvents: Resolvents, state: Any, coin: float, batch: Array
) -> None:
    vectors, counts, _ = state
    point, snapshot, moved = vectors[_POINT], vectors[_OTHER], vectors[_MOVED]
    if coin < settings.probability or counts[_STEPS] == 0:
        _copy(point, snapshot)
        _evaluate(matrix, point, vectors[_OPERATOR])
        counts[_SAMPLES] += settings.n
    _move(point, snapshot, settings.probability, vectors[_OPERATOR], settings.lr, moved)
    _resolve(resolvents, moved, settings.lr, vectors[_HALF])
    _add_pair(matrix, batch, vectors[_HALF], snapshot, -settings.lr, moved)
    _resolve(resolvents, moved, settings.lr, point)
    counts[_SAMPLES] += len(batch)


@_compile
def _inexact_halpern(
    settings: Settings, matrix: Columns, resolvents: Resolvents, state: Any, coin: float, batch: Array
) -> None:
    vectors, counts, _ = state
    point, snapshot, center, moved = vectors[_POINT], vectors[_OTHER], vectors[_CENTER], vectors[_MOVED]
    operator, tau, step = vectors[_OPERATOR], settings.inner_lr, settings.inner_lr * settings.lr
    starting = counts[_INNER] == 0
    if starting:
        _copy(point, center)
        _copy(point, snapshot)
    refresh = starting or coin < settings.probability
    if refresh:
        _evaluate(matrix, point, operator)
    pull = tau if refresh else settings.probability
    for i in range(len(point)):
        moved[i] = point[i] + tau * (center[i] - point[i]) + pull * (snapshot[i] - point[i]) - step * operator[i]
    _add_pair(matrix, batch, point, snapshot, -step, moved)
    if refresh:
        _copy(point, snapshot)
    _resolve(resolvents, moved, step, point)
    counts[_SAMPLES] += settings.n * refresh + (0 if starting else len(batch))
    counts[_INNER] += 1
    if counts[_INNER] >= _inner_count(settings.inner_factor, settings.n, counts[_K]):
        counts[_INNER] = 0
        if not _restarts(settings, state, _norm_of_sum(center, -1.0, point)):
            _move(point, vectors[_ANCHOR], _halpern_weight(counts[_K]), operator, 0.0, point)
            counts[_K] += 1


@_compile
def run(
    settings: Settings, matrix: Columns, resolvents: Resolvents, state: Any, coins: Array, batches: Array, limit: float
) -> bool:
    counts = state[1]
    for t in range(len(coins)):
        if settings.method == _VR_HALPERN:
            _vr_halpern(settings, matrix, resolvents, state, coins[t], batches[t])
        elif settings.method == _VR_EG:
            _vr_extragradient(settings, matrix, resolvents, state, coins[t], batches[t])
        elif settings.method == _INEXACT:
            _inexact_halpern(settings, matrix, resolvents, state, coins[t], batches[t])
        else:
            _extragradient(settings, matrix, resolvents, state)
        counts[_STEPS] += 1
        if counts[_SAMPLES] >= limit and counts[_INNER] == 0:
            return True
    return False
