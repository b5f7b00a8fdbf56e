"""Cheap checksums of parameters. They change with any edit, even one through `.data`, which torch does not track.

A large tensor's signature is each row's product with a fixed random vector. That is one reading pass, and unlike a sum
or a norm it sees entries that trade places or signs. A small tensor is its own signature.
"""

import itertools
import operator

import torch
from torch import Tensor

from ..._runtime.vectors import Vector, wide_dtype, without_autocast

_WHOLE_UP_TO = 4096  # entries
_ROUNDING = 8  # units in the last place, by which another order of summing, or a cast, may change a signature
Kind = tuple[torch.dtype, torch.device, torch.Size]


def kinds_of(params: Vector) -> list[Kind]:
    return [(param.dtype, param.device, param.shape) for param in params]


def _probe_for(param: Tensor) -> Tensor | None:
    """A fixed random vector, with entries of either sign and never near zero, so that every entry counts."""
    if param.numel() <= _WHOLE_UP_TO:
        return None
    size = param.shape[1:].numel() if param.dim() > 1 else param.numel()
    draws = torch.randn(size, generator=torch.Generator().manual_seed(size), dtype=torch.float32, device="cpu")
    return (draws.sign() / 2 + draws.tanh()).to(param)


def _signature(param: Tensor, probe: Tensor | None) -> Tensor:
    if probe is None:
        return param if param.dim() == 1 else param.flatten()
    return (param if param.dim() == 2 else param.reshape(-1, probe.numel())).mv(probe)


class Signatures:
    """The signatures of several parameters, in one tensor. Use them without autograd.

    Attributes:
        noted: as they were at the latest `note`.
    """

    def __init__(self, params: Vector) -> None:
        self.params, self._kinds = params, kinds_of(params)
        self._probes = list(map(_probe_for, params))
        self._places = {param: place for place, param in enumerate(params)}
        sizes = [p.numel() // (1 if probe is None else probe.numel()) for p, probe in zip(params, self._probes)]
        self._starts = [0, *itertools.accumulate(sizes)]
        self._device, self._on_one_device = params[0].device, len({param.device for param in params}) == 1
        self.note()

    def note(self) -> None:
        self.noted = self.now()

    def now(self) -> Tensor:
        with without_autocast(self._device):
            parts = list(map(_signature, self.params, self._probes))
            return torch.cat(parts if self._on_one_device else [part.to(self._device) for part in parts])

    def covers(self, params: Vector) -> bool:
        """Whether these are the same parameters, and still of the same kinds."""
        is_same = len(params) == len(self.params) and all(map(operator.is_, params, self.params))
        return is_same and kinds_of(params) == self._kinds

    def was_cast(self, param: Tensor) -> bool:
        return self._kinds[self._places[param]][:2] != (param.dtype, param.device)

    def change_in(self, param: Tensor) -> Tensor | float:
        """Above 0 if `param` has changed since by more than the rounding of a cast."""
        place = self._places[param]
        (dtype, _, shape), probe = self._kinds[place], self._probes[place]
        if shape != param.shape or not param.numel():
            return float(shape != param.shape)
        before = self.noted[self._starts[place] : self._starts[place + 1]].to(param.device)
        with without_autocast(param.device):
            now = _signature(param, probe if probe is None else probe.to(param))
        if not self.was_cast(param) and (probe is None or param.element_size() < 4):
            return (now != before).sum()  # no sum has been rounded, or it was taken in float32
        typical = torch.linalg.vector_norm(param, dtype=wide_dtype(param)) / len(now) ** 0.5
        eps = max(torch.finfo(dtype).eps, torch.finfo(param.dtype).eps)
        return (~((now - before).abs() <= _ROUNDING * eps * (before.abs() + typical))).sum()
