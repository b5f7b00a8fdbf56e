"""The update of `VRHalpernSOAP`, in the order of its docstring: metric, length, pull, average.

Every quantity belongs to one tensor, so a tensor's steps depend neither on its group nor on when it began.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.norms import distances, norm, norms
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
from .._core.host_sync import HostSync
from .._parts import schedules
from .._parts.updates import resolve
from . import brake, roles, sizes
from .blocks import Block
from .matrices import Rotated

_LONGEST_PULL = 4.0  # in steps; at rest the pull balances the gradient, so it is at most about 1


class Momentum(NamedTuple):
    weight: float  # of the old estimate
    from_zero: bool = True  # whether the estimate started at zero, and so needs Adam's bias correction


class Measurements:
    """What the update needs from the device, by the parameter's number. It comes with the gradient's norm."""

    def __init__(self, sync: HostSync) -> None:
        params, states = sync.space.params, sync.space.states
        self.clock_rates = roles.clock_rates(sync.space.groups)
        growing = [i for i, state in enumerate(states) if "size" in state and sizes.growth_due(state["step"])]
        pulled = [i for i, state in enumerate(states) if "anchor" in state and sizes.is_weight(params[i], state)]
        turned = [i for i, state in enumerate(states) if "turning" in state and brake.is_due(state["step"])]
        self._places = [{index: place for place, index in enumerate(each)} for each in (growing, pulled, turned)]
        self._norms = sync.read_along(norms([params[i] for i in growing]))
        self._distances = sync.read_along(distances([params[i] for i in pulled], [states[i]["anchor"] for i in pulled]))
        self._products = sync.read_along([product for i in turned for product in states[i]["turning"].unbind()])

    def norm(self, index: int) -> float | None:
        """|u|, if its size may grow in this step."""
        place = self._places[0].get(index)
        return None if place is None else self._norms[place]

    def distance(self, index: int) -> float | None:
        """|u - u_0|, for a weight matrix that is pulled."""
        place = self._places[1].get(index)
        return None if place is None else self._distances[place]

    def turning(self, index: int) -> list[float] | None:
        """Its numerator and denominator, if the last step measured them."""
        place = self._places[2].get(index)
        return None if place is None else self._products[2 * place : 2 * place + 2]


class Update:
    """One update of a block. Making it changes nothing, and may raise. `apply` then works in place, and cannot fail.

    Of the parameters' size it keeps only the direction, so the temporaries of one block are gone before the next.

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
        self.block, self._group, self._k, self._measured = block, block.group, block.age + 1, measured
        self._params = [sync.space.params[index] for index in block.indices]
        self._states = [sync.space.states[index] for index in block.indices]
        self._momentum = momentum or Momentum(roles.momentum_of(block.group))
        self._units = [sizes.unit(state, block.group["vector_share"]) for state in self._states]
        self._gradients = in_dtypes_of([gradients[index] for index in block.indices], self._stored("average"))
        self._writes: list[tuple[Tensor, Tensor]] = []  # stored tensors, and their new values
        self._added: list[tuple[str, Vector]] = []  # entries that the states lack, since an option has changed

        with without_autocast(self._params[0].device):
            denominators = self._find_direction()
            self._measure_turning()
        self._find_lengths()
        self._find_pulls()

        self.point: Vector = []
        self._mapping: Vector = []
        is_half = any(param.element_size() < 4 for param in self._params)  # rounded twice, it would lose the pull
        if ahead or is_half or self._group["prox"] is not None:
            self.point = list(map(wide_copy, self._params))
            self._move(self.point)
        if self._group["prox"] is not None:
            self._resolve(sync, denominators)
        self._rounded = self._params
        if is_half:
            self._rounded = [new.copy_(new.to(param.dtype)) for new, param in zip(self.point, self._params)]

    # The metric

    def _find_direction(self) -> Vector:
        """s_k over the unit, without its bias corrections, and likewise s_{k-1}. Returns the denominators."""
        gradients, weight, optimism = self._gradients, self._momentum.weight, self._group["optimism"]
        estimates = gradients
        if weight:
            estimates = list(torch._foreach_lerp(self._stored_or_zero("estimate"), gradients, 1 - weight))
        self._last: Vector = []
        if self.block.is_rotated:
            self._last = self._stored_or_zero("direction") if optimism else []
            return self._divide_in_bases(estimates)
        if optimism and self._k > 1:  # it is not stored, since the old estimate and moment give it
            old_roots = self._roots(self._stored("moment"), self._k - 1)
            self._last = list(torch._foreach_div(self._stored("estimate"), old_roots))
        moments = list(torch._foreach_mul(gradients, gradients))
        if not is_separable(self._group["prox"]):  # which has a closed form only if v is one number
            moments = [square.copy_(square.mean()) for square in moments]
        torch._foreach_lerp_(moments, self._stored("moment"), float(self._group["betas"][1]))
        self._writes += zip(self._stored("moment"), moments)
        denominators = self._roots(moments, self._k)
        self._directions = list(torch._foreach_div(estimates, denominators))
        return denominators

    def _divide_in_bases(self, estimates: Vector) -> Vector:
        beta2, rotated = float(self._group["betas"][1]), Rotated(self._gradients, self._states)
        squares = rotated.squares()
        moments = list(torch._foreach_lerp(self._stored("moment"), squares, 1 - beta2))
        # A gradient that has just grown counts in full. Against the mean alone its step could be ten times lr,
        # and a run of such steps drives a generator into saturation, from which it does not return.
        torch._foreach_mul_(squares, 1 - beta2**self._k)
        torch._foreach_maximum_(squares, moments)
        denominators = self._roots(squares, self._k)
        self._directions = (Rotated(estimates, self._states) if self._momentum.weight else rotated).divided(
            denominators
        )
        self._writes += rotated.updates(moments, denominators, self._k)
        self._writes += zip(self._stored("moment"), moments)
        return denominators

    def _roots(self, moments: Vector, k: int) -> Vector:
        """sqrt(v) + eps / unit, over a multiplier's scale."""
        eps = self._group["eps"] * math.sqrt(1 - self._group["betas"][1] ** k)
        roots = list(torch._foreach_sqrt(moments))
        torch._foreach_add_(roots, [eps / unit for unit in self._units])
        if self._group["role"] == roles.DUAL:
            roots = [root / state["scale"] if "scale" in state else root for root, state in zip(roots, self._states)]
        return roots

    def _bias_correction(self, k: int) -> float:
        of_estimate = 1 - self._momentum.weight**k if self._momentum.from_zero else 1.0
        return math.sqrt(1 - self._group["betas"][1] ** k) / of_estimate

    # The step size

    def _measure_turning(self) -> None:
        if self._last and brake.is_due(self._k) and all("turning" in state for state in self._states):
            self._writes += zip(self._stored("turning"), brake.products(self._gradients, self._last, self._directions))

    def _find_lengths(self) -> None:
        """eta_k, with t_k and the brake. The clock runs with lr squared, as the noise in the weights does."""
        group, k, has_brake = self._group, self._k, roles.has_brake(self._group)
        length = float(group["lr"]) * group["lr_share"] * schedules.fading_factor(k, group["total_steps"])
        if group["role"] != roles.DUAL:
            length *= schedules.warming_factor(k)
        rate = self._measured.clock_rates[roles.network_of(group)] if group["settle"] else 0.0
        self._clocks = [state["clock"] + rate for state in self._states]
        self._brakes = [state.get("brake", 1.0) if has_brake else 1.0 for state in self._states]
        if has_brake and brake.is_due(k - 1):
            turnings = map(self._measured.turning, self.block.indices)
            self._brakes = [
                brake.adjusted(b, each[0], each[1], group["role"]) if each else b
                for b, each in zip(self._brakes, turnings)
            ]
        self._lengths = [length * each for each in self._brakes]
        if group["settle"]:
            self._lengths = [each * schedules.settling_factor(t) for each, t in zip(self._lengths, self._clocks)]

    # The pull

    def _find_pulls(self) -> None:
        """lambda_k and u_0. As a multiple of eta_k, the pull is slowed by a scheduler as the step is."""
        self._pulls, self._anchors, self._pulled = list[float](), list[Tensor](), list[int]()
        for number, (index, param, state) in enumerate(zip(self.block.indices, self._params, self._states)):
            if "anchor" not in state:
                continue
            distance = self._measured.distance(index)
            moved = 0.0 if distance is None else distance / math.sqrt(param.numel())  # as a root mean square
            strain = 1.0 if distance is None else (moved / state["size"]) ** 2
            stiffness = roles.stiffness(self._group, strain)
            # Training cannot move the weights this far, so they were loaded or edited: reset the anchor.
            if self._k == 1 or stiffness * moved / self._units[number] > _LONGEST_PULL:
                self._writes.append((state["anchor"], param))
            elif pull := min(0.5, stiffness * self._lengths[number]):
                self._pulls.append(pull)
                self._anchors.append(state["anchor"])
                self._pulled.append(number)

    # The move

    def _move(self, point: Vector) -> None:
        """u <- lambda_k u_0 + (1 - lambda_k) u - eta_k (s_k + optimism (s_k - s_{k-1})), with any weight decay."""
        optimism, k, decay = self._group["optimism"], self._k, self._group["weight_decay"]
        if self._pulled:
            torch._foreach_lerp_([point[number] for number in self._pulled], self._anchors, self._pulls)
        if decay:
            torch._foreach_mul_(point, [1 - length * decay for length in self._lengths])
        forward = -sign(self._group) * (1 + optimism) * self._bias_correction(k)
        back = sign(self._group) * optimism * self._bias_correction(k - 1) if k > 1 else 0.0
        steps = [length * unit for length, unit in zip(self._lengths, self._units)]
        if self._last and back:
            self._add(point, self._last, [back * step for step in steps])
        self._add(point, self._directions, [forward * step for step in steps])

    def _add(self, point: Vector, directions: Vector, factors: list[float]) -> None:
        if self.block.is_rotated:  # whose directions are stored, and must stay as they are
            for tensor, direction, factor in zip(point, directions, factors):
                tensor.add_(direction, alpha=factor)
        else:
            torch._foreach_mul_(directions, factors)
            torch._foreach_add_(point, directions)

    def _resolve(self, sync: HostSync, denominators: Vector) -> None:
        """Apply the group's resolvent to `point`, in the same metric."""
        correction = math.sqrt(1 - self._group["betas"][1] ** self._k)
        for number, (param, point, denominator) in enumerate(zip(self._params, self.point, denominators)):
            length = self._lengths[number] * correction * self._units[number]
            step = length / (denominator if is_separable(self._group["prox"]) else float(denominator.mean()))
            point.copy_(resolve(sync, self._group, self.block.indices[number], point, step))
            self._mapping.append((param - point) / step if length else torch.zeros_like(point))

    def residual(self) -> float:
        """The gradient's norm. Under a resolvent it is the gradient mapping's: the move over the step size."""
        return norm(self._mapping or self._gradients)

    # The average, and what the next step needs

    def apply(self) -> None:
        params, states, weight = self._params, self._states, self._momentum.weight
        for name, vector in self._added:
            for state, tensor in zip(states, vector):
                state[name] = tensor
        copy_into([stored for stored, _ in self._writes], [new for _, new in self._writes])
        if self.point:
            copy_into(params, self.point)
        else:
            self._move(params)
        move_toward(self._stored("average"), self._rounded, schedules.trailing_rate(self._k))

        if weight:
            torch._foreach_lerp_(self._stored("estimate"), self._gradients, 1 - weight)
        kept = [number for number, state in enumerate(states) if "estimate" in state] if not weight else []
        copy_into([states[number]["estimate"] for number in kept], [self._gradients[number] for number in kept])
        for number, (index, state) in enumerate(zip(self.block.indices, states)):
            state["step"], state["clock"] = self._k, self._clocks[number]
            if "brake" in state:
                state["brake"] = self._brakes[number]
            if "direction" in state:
                state["direction"] = self._directions[number]
            if (length := self._measured.norm(index)) is not None:
                state["size"] = sizes.grown(state, params[number], length)

    def _stored(self, name: str) -> Vector:
        return [state[name] for state in self._states]

    def _stored_or_zero(self, name: str) -> Vector:
        if all(name in state for state in self._states):
            return self._stored(name)
        vector = [state[name] if name in state else torch.zeros_like(state["average"]) for state in self._states]
        self._added.append((name, vector))
        return vector


def residual(updates: list[Update], gradient_norm: float) -> float:
    if all(update.block.group["prox"] is None for update in updates):
        return gradient_norm
    return math.hypot(*(update.residual() for update in updates))
