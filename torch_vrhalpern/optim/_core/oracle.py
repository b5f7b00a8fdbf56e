"""Evaluating the operator F within one step, by calling the user's closures.

Results are averaged over ranks, checked and counted.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import ranks
from ..._runtime.closure import AnyClosure, Closure
from ..._runtime.graphs import nodes
from ..._runtime.private_torch import sequence_number
from ..._runtime.replay import Replay
from ..._runtime.vectors import Vector, dense_gradient, pointing_at, sign
from .alternation import Turn, single_turn, turns_of
from .host_sync import HostSync
from .progress import Progress
from .requirements import OLD_GRAPH
from .space import Space

_CHECKED_STEPS = 20  # the first steps, in which a closure's autograd graph is checked


def evaluate(closure: AnyClosure, player: str | None = None) -> Any:
    """Call a closure with autograd on. A game's closure covers this rank's samples, and `player` if there is one."""
    torch.clear_autocast_cache()  # autocast would otherwise reuse its casts of the previous weights
    try:
        with torch.enable_grad():
            return closure.local(player) if isinstance(closure, Closure) else closure()
    finally:
        torch.clear_autocast_cache()


class Oracle(HostSync):
    """Calls the closures of one step. It changes only `.grad`, generators, buffers and the counters in `progress`.

    Gradients belong to the caller (DistributedDataParallel reuses their memory), so they are read and never kept.

    Attributes:
        has_gradient: for each parameter, whether its latest evaluation gave it one, on any rank.
    """

    def __init__(
        self,
        owner: str,
        space: Space,
        progress: Progress,
        closure: AnyClosure | None,
        full_closure: AnyClosure | None = None,
        *,
        batch_size: int = 0,
        num_samples: int = 0,
        modules: Sequence[nn.Module] = (),
        adds_weight_decay: bool = False,
    ) -> None:
        super().__init__(owner, space, progress, modules)
        self.closure, self.full_closure = closure, full_closure
        self._batch_size, self._num_samples = batch_size, num_samples
        self._adds_weight_decay = adds_weight_decay
        for each in (closure, full_closure):
            if isinstance(each, Closure) and each.module not in self.modules:
                self.modules.append(each.module)
        self.replay: Replay | None = None
        if closure is not None or full_closure is not None:
            self.replay = Replay(self.modules, space.params)
        self.loss: Any = None
        self.losses: dict[str, Any] = {}
        self._moved_on = False  # whether a closure has run since `replay` was taken
        self._turn = single_turn(space)
        self.has_gradient = [False] * len(space.params)
        self._world_size = ranks.world_size()

    def batch(self, at: Vector | None = None) -> Vector:
        """F_S at the parameters, or at another point."""
        gradients = self._gradients() if self.closure is None else self._call(self.closure, at)
        self._account(self.closure, gradients, calls=1, samples=self._batch_size)
        self.progress.batch_evaluations += 1
        return gradients

    def pair(
        self, base: Vector, earlier: Vector, out: Vector, at: Vector | None = None, keep: Sequence[float] = ()
    ) -> Vector:
        """out = F_S(at) + keep * (base - F_S(earlier)), both evaluations from the same random numbers and buffers.

        The earlier point goes first, so that `.grad`, the buffers and the loss end as a single evaluation leaves them.
        """
        assert self.closure is not None and self.replay is not None
        start = Replay(self.modules, self.space.params) if self._moved_on else self.replay
        for old, gradient, result in zip(base, self._call(self.closure, earlier), out):
            torch.sub(old, gradient, out=result)
        start.restore()
        gradients = self._call(self.closure, at)
        if keep:
            torch._foreach_mul_(out, list(keep))
        torch._foreach_add_(out, gradients)
        self._account(self.closure, out, calls=2, samples=self._batch_size)
        self.progress.batch_evaluations += 2
        return out

    def full(self, at: Vector | None = None, *, advance: bool = True) -> Vector:
        """F over all samples. Module buffers advance as if by one batch, or not at all with `advance=False`."""
        assert self.full_closure is not None and self.replay is not None
        gradients = self._call(self.full_closure, at)
        # A GameModule's own full closure advances the buffers by one batch; any other may have run many.
        ran_ahead = not isinstance(self.full_closure, Closure) and self.replay.buffers.changed()
        if ran_ahead:
            gradients = [g.clone() for g in gradients]
        self._account(self.full_closure, gradients, calls=1, samples=self._num_samples)
        self.progress.full_evaluations += 1
        if isinstance(self.full_closure, Closure):
            self.progress.num_samples = self.full_closure.samples
        if ran_ahead or not advance:
            self.replay.buffers.restore()
        if ran_ahead and advance and self.closure is not None:
            loss = self.loss
            self.batch(at)
            self.loss = loss
        return gradients

    def probe(self, closure: AnyClosure, at: Vector) -> Vector:
        """F from a full closure or a subsample, with the step's initial random state. The step's loss is unchanged."""
        with self.second_look():
            gradients = self._call(closure, at)
            self._account(closure, gradients, calls=1, samples=self._num_samples)
        if closure is self.full_closure:
            self.progress.full_evaluations += 1
        return gradients

    def turns(self, alternate: bool) -> Iterator[Turn]:
        """With a game's closure, let the players take turns: evaluations then cover one player's span of the space.

        A round of turns evaluates each part of F once, and counts as its most expensive turn. It leaves every player's
        gradient in `.grad`, as one evaluation of all would.
        """
        if not alternate or not isinstance(self.closure, Closure):
            yield self._turn
            return
        assert self.replay is not None
        progress = self.progress
        counts_before = progress.batch_evaluations, progress.sample_evaluations
        losses, counts = [], []
        gradients: dict[Tensor, Tensor | None] = {}
        for turn in turns_of(self.space):
            self._turn = turn
            progress.batch_evaluations, progress.sample_evaluations = counts_before
            yield turn
            gradients |= {param: param.grad for param in self.space.params[turn.span]}
            losses.append(self.loss)
            counts.append((progress.batch_evaluations, progress.sample_evaluations))
            if not turn.is_last:
                self.replay.buffers.restore()
        for param, gradient in gradients.items():
            param.grad = gradient
        self.loss = losses[0]
        progress.batch_evaluations, progress.sample_evaluations = max(counts)

    def named_losses(self) -> dict[str, Any]:
        """Each player's loss, or else what a plain closure returned."""
        if self.losses:
            return self.losses
        return {"loss": self.loss.detach() if isinstance(self.loss, Tensor) else self.loss}

    def rewind(self) -> None:
        """Put the random number generators and the buffers back to where the step began."""
        if self.replay is not None:
            self.replay.restore()

    @contextmanager
    def second_look(self) -> Iterator[None]:
        """Evaluate again from the step's initial random state and buffers. The step's loss is unchanged."""
        first = self.loss, self.losses
        self.rewind()
        yield
        self.loss, self.losses = first

    def check(self, *vectors: Vector) -> list[float]:
        """The norm of each vector. Raises if one, or the loss, is not finite."""
        loss = self.read_along([self._shared_loss()])
        results = self.checked_norms(*vectors, first=self._turn.span.start)
        if not math.isfinite(loss[0]):
            self._raise("loss", self.space.blocks[0][0])
        return results

    def _shared_loss(self) -> Tensor | float:
        """The loss if it is one number that every rank has, and otherwise 0."""
        # Under DistributedDataParallel the loss is this rank's alone, and must not stop this rank alone.
        if self._world_size > 1 and not isinstance(self.closure, Closure):
            return 0.0
        if isinstance(self.loss, Tensor) and self.loss.dim() == 0:
            return self.loss.detach()
        return self.loss if isinstance(self.loss, float) else 0.0

    def _account(self, closure: AnyClosure | None, vector: Vector, calls: int, samples: int) -> None:
        """Count the samples, and average a game's result over the ranks."""
        if isinstance(closure, Closure):
            if self._world_size > 1:
                votes = vector[0].new_tensor(self.has_gradient[self._turn.span], dtype=torch.float32)
                closure.reduce([*vector, votes])
                self.has_gradient[self._turn.span] = (votes > 0).tolist()
                self.loss = closure.loss()
            samples = closure.samples
            self.losses = self.losses | closure.losses
        self.progress.sample_evaluations += calls * samples

    def _call(self, closure: AnyClosure, at: Vector | None) -> Vector:
        self._moved_on = True
        for param in self.space.params:
            param.grad = None
        with nullcontext() if at is None else pointing_at(self.space.params, at):
            if at is not None and self.progress.steps < _CHECKED_STEPS and not isinstance(closure, Closure):
                self.loss = self._evaluate_with_new_graph(closure)
            else:
                self.loss = evaluate(closure, self._turn.player)
            return self._gradients()

    def _evaluate_with_new_graph(self, closure: AnyClosure) -> Any:
        """Refuse a closure that uses a graph built before the call: that graph belongs to other parameter values."""
        with torch.enable_grad():
            now = sequence_number(torch.zeros((), requires_grad=True).clone().grad_fn)
        try:
            loss = evaluate(closure)
        except RuntimeError as error:
            if "backward through the graph a second time" in str(error):
                raise RuntimeError(OLD_GRAPH.format(name=self.owner, parameter="the parameters")) from error
            raise
        numbers = {param: number for number, param in enumerate(self.space.params)}
        for node in nodes([loss] if isinstance(loss, Tensor) else []):
            for parent, _ in node.next_functions:
                number = numbers.get(getattr(parent, "variable", None))  # type: ignore[arg-type]
                if number is not None and sequence_number(node) < now:
                    raise RuntimeError(
                        OLD_GRAPH.format(name=self.owner, parameter=self.space.name(number, self.modules))
                    )
        return loss

    def _gradients(self) -> Vector:
        params = self.space.params[self._turn.span]
        self.has_gradient[self._turn.span] = [param.grad is not None for param in params]
        could_have = self.progress.steps == 0 and isinstance(self.loss, Tensor) and self.loss.requires_grad
        if could_have and not any(self.has_gradient):
            warnings.warn(f"{self.owner} found no gradient. Does the closure call loss.backward()?", stacklevel=2)
        gradients = [dense_gradient(param) for param in params]
        if self._adds_weight_decay:
            for group, span in self.space.blocks:
                if group["weight_decay"]:
                    decay = sign(group) * group["weight_decay"]
                    gradients[span] = [g.add(p, alpha=decay) for g, p in zip(gradients[span], params[span])]
        return gradients
