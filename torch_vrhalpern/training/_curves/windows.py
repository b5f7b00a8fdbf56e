"""Measuring one player over a window of steps, from the gradients that its optimizer was given anyway."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.norms import gradient_mapping, norm, norms, read
from ..._runtime.vectors import Vector, sign, wide_copy, wide_dtype
from .players import Player

RATE = 0.22  # of the running mean of the windows, which so remembers about 200 rounds
_NORM_EVERY = 7  # steps; it shares no factor with the usual periods of a lazy penalty
_WATCHED = 256  # entries of each tensor, whose moves stand for all of its own


class Window(NamedTuple):
    """What one window showed. The residuals are gradient mappings where there is a resolvent.

    Attributes:
        denoised: the residual of the running mean of gradients.
        floor: what the batches' noise alone would make of `denoised`.
        residual: that of this window's mean gradient.
        gradient: the root mean square of a batch's gradient norm.
        signal: `residual` over what noise of the size of `gradient` would make of it. It is about 1 at rest.
        heading: the cosine of this window's mean gradient with the running mean before it.
        agreement: of the window's first two gradients, 2 <a, b> / (|a|^2 + |b|^2). Noise makes it 0 on average.
        dead: the share of a tensor's entries that got no gradient, as a mean over the tensors.
        pace: how far a weight matrix moved, over its own size, as a median over them.
        size: the norm of the watched entries.
    """

    denoised: float
    floor: float
    residual: float
    gradient: float
    signal: float
    heading: float
    agreement: float
    dead: float
    pace: float
    size: float


class Watch:
    """Keeps two copies of the player's gradient, and reads the device only when a window closes."""

    def __init__(self, player: Player) -> None:
        self.player, self.steps = player, 0
        self.windows: list[Window] = []
        self._trained: list[int] = []  # the positions of those that were not frozen when the window began
        self._params: Vector = []
        self._shapes: list[torch.Size] = []
        self._sum: Vector = []  # of this window's gradients
        self._mean: Vector = []
        self._watched: Vector = []  # as they were when the window began
        self._count = 0  # steps in this window
        self._lengths: list[list[Any]] = []  # by tensor: of gradients 1 and 2, their sum, and then some later ones
        self._merged = 0  # windows in the mean
        self._length = self._variance = 0.0  # of the mean

    def add(self) -> None:
        """Call this after each of the player's steps."""
        if self._count == 0:
            self._begin()
        self.steps, self._count = self.steps + 1, self._count + 1
        sums, gradients = [], []
        for total, param, shape in zip(self._sum, self._params, self._shapes):
            if (gradient := param.grad) is not None and gradient.shape == shape:
                sums.append(total)
                gradients.append(gradient.detach().to_dense() if gradient.is_sparse or gradient.grad_fn else gradient)
        if gradients:
            torch._foreach_add_(sums, gradients)
        if self._count <= 2 or self._count % _NORM_EVERY == 0:
            self._lengths.append(norms(gradients))
        if self._count == 2:
            self._lengths.append(norms(self._sum))

    def _find_params(self) -> None:
        params = self.player.params()
        self._params = [params[position] for position in self._trained if position < len(params)]
        self._shapes = [param.shape for param in self._params]

    def _begin(self) -> None:
        """The means start again if the parameters have changed in number, shape or device."""
        self._trained = [i for i, p in enumerate(self.player.params()) if p.requires_grad or p.grad is not None]
        self._find_params()
        if [(each.shape, each.device) for each in self._params] != [(each.shape, each.device) for each in self._sum]:
            self._sum, self._mean = ([torch.zeros_like(p, dtype=wide_dtype(p)) for p in self._params] for _ in range(2))
            self._watched, self._merged = list(map(_watched, self._params)), 0

    @torch.no_grad()
    def close(self) -> None:
        """End the window. One with a gradient that is not finite, which a GradScaler would skip, leaves no record."""
        count, lengths, self._count, self._lengths = self._count, self._lengths, 0, []
        if count < 2 or not self._sum:
            return
        torch._foreach_div_(self._sum, count)
        values = iter(read([length for each in lengths for length in each]))
        first, second, both, *later = [math.hypot(*(next(values) for _ in each)) for each in lengths]
        length, (pace, size) = norm(self._sum), self._pace_and_size()
        # The sampled norms may have missed a spike, which the mean has not.
        gradient = max(math.hypot(first, second, *later) / math.sqrt(2 + len(later)), length)
        if math.isfinite(length + gradient):
            heading = self._merge(length, (gradient - length) * (gradient + length) / (count - 1))
            residual = self._residual(self._sum, length)
            dead = self._dead()
            signal = residual * math.sqrt(count) / gradient if gradient else 0.0
            noise = self._residual(self._mean, self._length), math.sqrt(self._variance)
            agreement = (both / math.hypot(first, second)) ** 2 - 1 if first or second else 0.0
            self.windows.append(Window(*noise, residual, gradient, signal, heading, agreement, dead, pace, size))
        torch._foreach_zero_(self._sum)

    def _dead(self) -> float:
        """A tensor that has never had a gradient is unused, and not dead."""
        counts = read([each.count_nonzero() for each in (*self._sum, *self._mean)])
        used = zip(self._sum, counts, counts[len(self._sum) :])
        return statistics.fmean([1 - live / each.numel() for each, live, ever in used if ever] or [1.0])

    def _merge(self, length: float, variance: float) -> float:
        """Take the window's mean, of this norm and variance, into the running mean. Returns their cosine."""
        self._merged += 1
        rate, before = max(RATE, 1 / self._merged), self._length
        torch._foreach_lerp_(self._mean, self._sum, rate)
        self._length = norm(self._mean)
        self._variance = (1 - rate) ** 2 * self._variance + rate**2 * variance
        return _cosine((1 - rate) * before, rate * length, self._length)

    def _residual(self, gradient: Vector, length: float) -> float:
        """The residual of a gradient with this norm."""
        groups = self.player.groups()
        if not any(group.get("prox") is not None or self.player.decay(group) for group in groups):
            return length
        by_param = {param: each for param, each in zip(self._params, gradient) if param.shape == each.shape}
        for group in groups:
            for param in filter(by_param.__contains__, group["params"]) if (decay := self.player.decay(group)) else ():
                by_param[param] = by_param[param] + sign(group) * decay * param.requires_grad * param
        return gradient_mapping(groups, by_param)

    def _pace_and_size(self) -> tuple[float, float]:
        """The relative move and the norm of the weights.

        Matrices are preferred, since a bias near zero always seems fast.
        """
        before, self._watched = self._watched, list(map(_watched, self._params))
        kept = [i for i, each in enumerate(before) if each.shape == self._watched[i].shape]
        moves = read(norms([self._watched[i] - before[i] for i in kept]))
        sizes = read(norms([self._watched[i] for i in kept]))
        paces = {i: move / max(size, move) for i, move, size in zip(kept, moves, sizes) if move > 0}
        matrices = [pace for i, pace in paces.items() if self._params[i].dim() > 1]
        return statistics.median(matrices or list(paces.values()) or [0.0]), math.hypot(*sizes)

    def is_finite(self) -> bool:
        return math.isfinite(norm(self._watched))

    def state_dict(self) -> dict[str, Any]:
        buffers = {"sum": self._sum, "mean": self._mean, "watched": self._watched}
        return {
            **{name: [each.clone() for each in vector] for name, vector in buffers.items()},
            "trained": list(self._trained),
            "windows": [list(window) for window in self.windows],
            "lengths": [read(each) for each in self._lengths],
            "counts": [self.steps, self._count, self._merged, self._length, self._variance],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.steps, self._count, self._merged, self._length, self._variance = state["counts"]
        self.windows, self._lengths = [Window(*each) for each in state["windows"]], list(state["lengths"])
        self._trained = list(state["trained"])
        self._find_params()
        self._sum, self._mean, self._watched = (
            [each.to(param.device, copy=True) for each, param in zip(state[name], self._params)]
            for name in ("sum", "mean", "watched")
        )


def _watched(param: Tensor) -> Tensor:
    """Entries at an odd stride, so that they do not all lie in one column."""
    return wide_copy(param.detach().flatten()[:: param.numel() // _WATCHED | 1])


def _cosine(one: float, other: float, both: float) -> float:
    """The cosine of two vectors, from their norms and the norm of their sum."""
    if not one or not other:
        return 0.0
    return max(-1.0, min(1.0, (both / one * (both / other) - one / other - other / one) / 2))
