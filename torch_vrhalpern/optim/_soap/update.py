"""The update of `VRHalpernSOAP`, in the order of its docstring: metric, length, pull, average."""

import math
from typing import NamedTuple

import torch

from ..._runtime.norms import norm, norms
from ..._runtime.vectors import (
    Vector,
    copy_into,
    in_dtypes_of,
    is_separable,
    move_toward,
    sign,
    wide_copy,
    without_autocast,
)
from .._core.blocks import Block
from .._core.host_sync import HostSync
from .._parts import schedules
from .._parts.updates import resolve
from . import roles, sizes
from .matrices import Rotated

_TRAINED = 30_000.0  # t_0 for trained weights
_LONGEST_PULL = 4.0  # in steps; at rest the pull balances the gradient, so it is at most about 1


class Momentum(NamedTuple):
    weight: float  # of the old estimate
    from_zero: bool = True  # whether the estimate started at zero, and so needs Adam's bias correction


class Measurements:
    """The norms of weights that the update needs. They reach the host together with the gradient's norm."""

    def __init__(self, sync: HostSync) -> None:
        params, states = sync.space.params, sync.space.states
        self._growing = [i for i, state in enumerate(states) if "size" in state and sizes.growth_due(state["step"])]
        self._pulled = [i for i, state in enumerate(states) if "anchor" in state and sizes.is_weight(params[i], state)]
        self._norms = sync.read_along(norms([params[i] for i in self._growing]))
        moves = [params[i] for i in self._pulled], [states[i]["anchor"] for i in self._pulled]
        self._distances = sync.read_along(norms(list(torch._foreach_sub(*moves))) if self._pulled else [])

    def norms_in(self, span: slice) -> dict[int, float]:
        """|u| by the parameter's number, for those whose size may grow in this step."""
        return {i: value for i, value in zip(self._growing, self._norms) if span.start <= i < span.stop}

    def distances_in(self, span: slice) -> dict[int, float]:
        """|u - u_0| by the parameter's number, for the weight matrices that are pulled."""
        return {i: value for i, value in zip(self._pulled, self._distances) if span.start <= i < span.stop}


class Update:
    """One update of a block of parameters. Making it changes nothing, and may raise; `apply` then cannot fail.

    Attributes:
        point: the new parameters, if they were computed on copies. `ahead` asks for that.
    """

    def __init__(
        self,
        sync: HostSync,
        measured: Measurements,
        block: Block,
        gradients: Vector,
        momentum: Momentum | None = None,
        ahead: bool = False,
    ) -> None:
        """`gradients` cover all parameters of the step, and `momentum` replaces the group's."""
        self.block, self._group, self._k = block, block.group, block.age + 1
        self._space, self._measured = sync.space, measured
        self._params, self._states = sync.space.params[block.span], sync.space.states[block.span]
        self._momentum = momentum or Momentum(roles.momentum_of(block.group))
        self._units = [sizes.unit(state, block.group["vector_share"]) for state in self._states]
        self._gradients = in_dtypes_of(gradients[block.span], self._stored("average"))

        with without_autocast(self._params[0].device):
            self._find_direction()
        self._find_length()
        self._find_pull()

        self.point: Vector = []
        self._mapping: Vector = []
        is_half = any(param.element_size() < 4 for param in self._params)  # rounded twice, it would lose the pull
        if ahead or is_half or self._group["prox"] is not None:
            self.point = list(map(wide_copy, self._params))
            self._move(self.point)
        if self._group["prox"] is not None:
            self._resolve(sync)

    # The metric

    def _find_direction(self) -> None:
        """s_k without its bias corrections: unit d_k / (sqrt(v_k) + eps / unit), for matrices in their eigenbases."""
        gradients, beta2 = self._gradients, float(self._group["betas"][1])
        self._estimates = gradients
        if self._momentum.weight:
            old = [s["estimate"] if "estimate" in s else torch.zeros_like(g) for s, g in zip(self._states, gradients)]
            self._estimates = list(torch._foreach_lerp(old, gradients, 1 - self._momentum.weight))

        if self.block.is_rotated:
            self._rotated = Rotated(gradients, self._states)
            squares = self._rotated.squares()
            self._moments = list(torch._foreach_lerp(self._stored("moment"), squares, 1 - beta2))
            # A gradient that has just grown counts in full. Against the mean alone its step could be ten times lr,
            # and a run of such steps drives a generator into saturation, from which it does not return.
            torch._foreach_mul_(squares, 1 - beta2**self._k)
            torch._foreach_maximum_(squares, self._moments)
            self._denominators = self._roots(squares, self._k)
            estimates = Rotated(self._estimates, self._states) if self._momentum.weight else self._rotated
            self._directions = estimates.divided(self._denominators, self._units)
        else:
            self._moments = list(torch._foreach_mul(gradients, gradients))
            if not is_separable(self._group["prox"]):  # which has a closed form only if v is one number
                self._moments = [square.copy_(square.mean()) for square in self._moments]
            torch._foreach_lerp_(self._moments, self._stored("moment"), beta2)
            self._denominators = self._roots(self._moments, self._k)

    def _roots(self, moments: Vector, k: int) -> Vector:
        """sqrt(v) + eps / unit, over a multiplier's scale."""
        eps = self._group["eps"] * math.sqrt(1 - self._group["betas"][1] ** k)
        roots = list(torch._foreach_sqrt(moments))
        torch._foreach_add_(roots, [eps / unit for unit in self._units])
        if self._group.get("scaled"):
            roots = [root / state.get("scale", 1.0) for root, state in zip(roots, self._states)]
        return roots

    def _bias_correction(self, k: int) -> float:
        of_estimate = 1 - self._momentum.weight**k if self._momentum.from_zero else 1.0
        return math.sqrt(1 - self._group["betas"][1] ** k) / of_estimate

    # The step size

    def _find_length(self) -> None:
        """eta_k, and t_k. The clock runs with lr squared, as the noise in the weights does."""
        group, k = self._group, self._k
        self._clock = group["clock"]
        self._length = float(group["lr"]) * group["lr_share"] * schedules.fading_factor(k, group["total_steps"])
        if group["role"] != roles.DUAL:
            self._length *= schedules.warming_factor(k)
        if group["settle"]:
            self._clock = (self._clock or self._first_clock()) + (float(group["lr"]) / roles.DEFAULT_LR) ** 2
            self._length *= schedules.settling_factor(self._clock)

    def _first_clock(self) -> float:
        is_trained = self._group["pretrained"]
        if is_trained is None:
            span = next(span for group, span in self._space.blocks if group is self._group)
            is_trained = sizes.look_trained(self._space.params[span])
        return _TRAINED if is_trained else 0.0

    # The pull

    def _find_pull(self) -> None:
        """lambda_k and u_0. As a multiple of eta_k, the pull is slowed by a scheduler as the step is."""
        self._pull, self._anchors = 0.0, []
        if "anchor" not in self._states[0]:
            return
        strain, distance = self._strain_and_distance()
        stiffness = roles.stiffness(self._group, strain)
        self._pull, self._anchors = min(0.5, stiffness * self._length), self._stored("anchor")
        # Training cannot move the weights this far, so they were loaded or edited: reset the anchor.
        if self._k == 1 or stiffness * distance > _LONGEST_PULL:
            self._anchors = list(map(wide_copy, self._params))

    def _strain_and_distance(self) -> tuple[float, float]:
        """The distance is the root mean square of the matrices' moves, in units. Without matrices the strain is 1."""
        strains, squares, entries = [], 0.0, 0
        for index, distance in self._measured.distances_in(self.block.span).items():
            param, state = self._space.params[index], self._space.states[index]
            strains.append((distance / state["size"]) ** 2 / param.numel())
            squares += (distance / self._units[index - self.block.span.start]) ** 2
            entries += param.numel()
        if not strains:
            return 1.0, 0.0
        return sum(strains) / len(strains), math.sqrt(squares / entries)

    # The move

    def _move(self, point: Vector) -> None:
        """u <- lambda_k u_0 + (1 - lambda_k) u - eta_k (s_k + optimism (s_k - s_{k-1})), with any weight decay."""
        optimism, k, step = self._group["optimism"], self._k, sign(self._group) * self._length
        forward = -step * (1 + optimism) * self._bias_correction(k)
        back = step * optimism * self._bias_correction(k - 1) if k > 1 else 0.0
        move_toward(point, self._anchors, self._pull)
        if self.block.is_rotated:
            self._decay(point)
            if back and "direction" in self._states[0]:
                torch._foreach_add_(point, self._stored("direction"), alpha=back)
            torch._foreach_add_(point, self._directions, alpha=forward)
        else:  # s is not formed: the estimate and the moment give it, and their old values give s_{k-1}
            if back:
                last = self._stored("estimate"), self._roots(self._stored("moment"), k - 1)
                torch._foreach_addcdiv_(point, *last, [back * unit for unit in self._units])
            self._decay(point)
            torch._foreach_addcdiv_(
                point, self._estimates, self._denominators, [forward * unit for unit in self._units]
            )

    def _decay(self, point: Vector) -> None:
        if self._group["weight_decay"]:
            torch._foreach_mul_(point, 1 - self._length * self._group["weight_decay"])

    def _resolve(self, sync: HostSync) -> None:
        """Apply the group's resolvent to `point`, in the same metric."""
        length = self._length * math.sqrt(1 - self._group["betas"][1] ** self._k)
        for number, (param, point, denominator) in enumerate(zip(self._params, self.point, self._denominators)):
            scale = denominator if is_separable(self._group["prox"]) else float(denominator.mean())
            step = length * self._units[number] / scale
            point.copy_(resolve(sync, self._group, self.block.span.start + number, point, step))
            self._mapping.append((param - point) / step if length else torch.zeros_like(point))

    def residual(self) -> float:
        """The gradient's norm. Under a resolvent it is the gradient mapping's: the move over the step size."""
        return norm(self._mapping or self._gradients)

    # The average, and what the next step needs

    def apply(self) -> None:
        params, states = self._params, self._states
        if self.point:
            copy_into(params, self.point)
        else:
            self._move(params)
        averages = self._stored("average")
        move_toward(averages, in_dtypes_of(params, averages), schedules.trailing_rate(self._k))

        self._group["clock"] = self._clock
        self._keep("anchor", self._anchors)
        for index, length in self._measured.norms_in(self.block.span).items():
            state = self._space.states[index]
            state["size"] = sizes.grown(state, self._space.params[index], length)
        for state in states:
            state["step"] = self._k
        self._keep("moment", self._moments)
        if self._momentum.weight:
            self._keep("estimate", self._estimates)
        elif "estimate" in states[0]:
            copy_into(self._stored("estimate"), self._gradients)  # which belong to the caller
        if self.block.is_rotated:
            if self._group["optimism"] or "direction" in states[0]:
                self._keep("direction", self._directions)
            with without_autocast(params[0].device):
                self._rotated.update_bases(self._denominators, self._k)

    def _keep(self, name: str, vector: Vector) -> None:
        for state, tensor in zip(self._states, vector):
            state[name] = tensor

    def _stored(self, name: str) -> Vector:
        return [state[name] for state in self._states]


def residual(updates: list[Update], gradient_norm: float) -> float:
    if all(update.block.group["prox"] is None for update in updates):
        return gradient_norm
    return math.hypot(*(update.residual() for update in updates))
