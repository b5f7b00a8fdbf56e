"""Evaluations of the operator F within one step: at any point, in replayed pairs, averaged, checked and counted."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import ranks
from ..._runtime.closure import AnyClosure, Closure
from ..._runtime.norms import norms, read
from ..._runtime.replay import Replay
from ..._runtime.vectors import Vector, sign
from .progress import Progress
from .space import Space


class NonFiniteError(FloatingPointError):
    """A step met NaN or infinity, and was undone."""


class Oracle:
    """Calls the closures of one step. It changes only `.grad`, generators, buffers and the counters in `progress`.

    Gradients belong to the caller (DistributedDataParallel reuses their memory), so they are read and never kept.
    """

    def __init__(
        self,
        owner: str,
        space: Space,
        progress: Progress,
        closures: Sequence[AnyClosure | None],
        sizes: tuple[int, int],
        modules: Sequence[nn.Module],
        decay: bool,
    ) -> None:
        self.owner, self.space, self.progress = owner, space, progress
        self.closure, self.full_closure = closures
        self._batch_size, self._num_samples = sizes
        self._decay = decay
        self.modules = [*modules]
        for closure in closures:
            if isinstance(closure, Closure) and closure.module not in self.modules:
                self.modules.append(closure.module)
        self.replay = Replay(self.modules, space.params) if any(closures) else None
        self.loss: Any = None
        self.losses: dict[str, Any] = {}
        self._moved_on = False  # whether a closure has run since `replay` was taken
        self._player: str | None = None
        self._span = slice(0, len(space.params))
        self._ranks = ranks.world_size()

    def batch(self, at: Vector | None = None) -> Vector:
        """F_S at the parameters, or at another point."""
        gradients = self._gradients() if self.closure is None else self._call(self.closure, at)
        self._account(self.closure, gradients, 1, self._batch_size)
        self.progress.batch_evaluations += 1
        return gradients

    def pair(
        self, base: Vector, earlier: Vector, out: Vector, at: Vector | None = None, keep: Sequence[float] = ()
    ) -> Vector:
        """out = F_S(at) + keep * (base - F_S(earlier)), both evaluations from the same random numbers and buffers.

        The earlier point goes first, so that `.grad`, the buffers and the loss end as a single evaluation leaves them.
        """
        assert self.closure is not None
        start = Replay(self.modules, self.space.params) if self._moved_on or self.replay is None else self.replay
        for old, gradient, result in zip(base, self._call(self.closure, earlier), out):
            torch.sub(old, gradient, out=result)
        start.restore()
        gradients = self._call(self.closure, at)
        for gradient, result, weight in zip(gradients, out, keep or [1.0] * len(out)):
            torch.add(gradient, result, alpha=weight, out=result)
        self._account(self.closure, out, 2, self._batch_size)
        self.progress.batch_evaluations += 2
        return out

    def full(self, at: Vector | None = None, *, advance: bool = True) -> Vector:
        """F over all samples. Afterwards the buffers are one batch on, or with `advance=False` where they were."""
        assert self.full_closure is not None and self.replay is not None
        gradients = self._call(self.full_closure, at)
        # A GameModule's own full closure advances the buffers by one batch; any other may have run many.
        ran_ahead = not isinstance(self.full_closure, Closure) and self.replay.buffers.changed()
        if ran_ahead:
            gradients = [g.clone() for g in gradients]
        self._account(self.full_closure, gradients, 1, self._num_samples)
        self.progress.full_evaluations += 1
        if ran_ahead or not advance:
            self.replay.buffers.restore()
        if ran_ahead and advance and self.closure is not None:
            loss = self.loss
            self.batch(at)
            self.loss = loss
        return gradients

    def turns(self, alternate: bool) -> Iterator[slice]:
        """With a game's closure, let the players take turns: evaluations then cover one player's span of the space.

        A round of turns evaluates each part of F once, and counts as its dearest turn.
        """
        spans: dict[Any, slice] = {}
        for group, span in self.space.blocks if alternate and isinstance(self.closure, Closure) else ():
            known = spans.setdefault(group.get("player"), span)
            spans[group.get("player")] = slice(known.start, span.stop)
        if len(spans) < 2 or None in spans or sum(s.stop - s.start for s in spans.values()) != self._span.stop:
            yield self._span
            return
        assert self.replay is not None
        progress, counts = self.progress, []
        losses: list[Any] = []
        before = progress.batch_evaluations, progress.sample_evaluations
        for self._player, self._span in spans.items():
            if losses:
                self.replay.buffers.restore()
            progress.batch_evaluations, progress.sample_evaluations = before
            yield self._span
            losses.append(self.loss)
            counts.append((progress.batch_evaluations, progress.sample_evaluations))
        self.loss, (progress.batch_evaluations, progress.sample_evaluations) = losses[0], max(counts)

    def rewind(self) -> None:
        """Put generators and buffers back to where the step began."""
        if self.replay is not None:
            self.replay.restore()

    @contextmanager
    def second_look(self) -> Iterator[None]:
        """Evaluate again from the step's first random numbers and buffers, and keep the first loss."""
        first = self.loss, self.losses
        self.rewind()
        yield
        self.loss, self.losses = first

    def check(self, *vectors: Vector, also: Sequence[Tensor] = ()) -> list[float]:
        """The norm of each vector, then the values in `also`. Raises if a norm, or the loss, is not finite."""
        scalars = [each for vector in vectors for each in norms(vector)]
        size, end = len(vectors[0]), len(scalars)
        scalars += also
        # Under DistributedDataParallel the loss is this rank's alone, and must not stop this rank alone.
        loss = self.loss if self._ranks == 1 or self._is_shard(self.closure) else None
        if isinstance(loss, Tensor) and loss.dim() == 0:
            scalars.append(loss.detach())
        values = read(scalars)
        if isinstance(loss, float):
            values.append(loss)
        if not math.isfinite(sum(values)):
            index = next((i for i, value in enumerate(values) if not math.isfinite(value)), 0)
            self.fail(self._span.start + index % size if index < end else None)
        lengths = [math.hypot(*values[start : start + size]) for start in range(0, end, size)]
        return lengths + values[end : end + len(also)]

    def fail(self, index: int | None, what: str = "gradient") -> None:
        group = next(g for g, block in self.space.blocks if index is None or index < block.stop)
        subject = "loss" if index is None else f"{what} for {self.space.name(index, self.modules)}"
        raise NonFiniteError(
            f"{self.owner} got a non-finite {subject} at step {self.progress.steps + 1}; nothing was changed.\n"
            f"Lower lr (now {float(group['lr']):g}), or check this batch for NaN."
        )

    def _is_shard(self, closure: AnyClosure | None) -> bool:
        return self._ranks > 1 and isinstance(closure, Closure)

    def _account(self, closure: AnyClosure | None, vector: Vector, calls: int, samples: int) -> None:
        if isinstance(closure, Closure):
            if self._ranks > 1:
                closure.reduce(vector)
                self.loss = closure.loss()
            samples, self.losses = closure.samples, self.losses | closure.losses
        self.progress.sample_evaluations += calls * samples

    def _call(self, closure: AnyClosure, at: Vector | None) -> Vector:
        params, self._moved_on = self.space.params, True
        for param in params:
            param.grad = None
        # Pointing the parameters at other memory costs nothing for their size, and leaves their own untouched.
        home = [] if at is None else [p.data for p in params]
        try:
            for param, value in zip(params, at or ()):
                param.data = value
            torch.clear_autocast_cache()
            with torch.enable_grad():
                self.loss = closure.local(self._player) if isinstance(closure, Closure) else closure()
            return self._gradients()
        finally:
            for param, value in zip(params, home):
                param.data = value
            torch.clear_autocast_cache()

    def _gradients(self) -> Vector:
        params = self.space.params[self._span]
        found = [p.grad for p in params]
        if self.progress.steps == 0 and self._ranks == 1 and all(g is None for g in found):
            warnings.warn(f"{self.owner} found no gradient. Does the closure call loss.backward()?", stacklevel=2)
        gradients = [
            torch.zeros_like(p) if g is None else g.to_dense() if g.is_sparse else g for p, g in zip(params, found)
        ]
        if self._decay:
            for group, block in self.space.blocks:
                if group["weight_decay"]:
                    alpha = sign(group) * group["weight_decay"]
                    gradients[block] = [g.add(p, alpha=alpha) for g, p in zip(gradients[block], params[block])]
        return gradients
