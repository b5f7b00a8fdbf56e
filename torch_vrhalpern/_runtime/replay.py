"""Snapshots of what a closure changes besides gradients: random generators and module buffers."""

import ctypes
import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .plain import plain

_MT19937_BYTES = 624 * 4 + 4
_numpy_cache: tuple[bytes, Any] = (b"", None)


def _numpy_state() -> Any:
    """NumPy's global state. Reading it costs more than a small update, so it is reused while it has not moved."""
    global _numpy_cache
    bits = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(bits) is not np.random.MT19937:
        return np.random.get_state(legacy=False)
    raw = ctypes.string_at(bits.ctypes.state_address, _MT19937_BYTES)
    seen, state = _numpy_cache
    if raw != seen or state[3]:  # a spare normal variate can be used up without moving the bits
        kind, key, *rest = np.random.get_state()
        state = (kind, np.asarray(key).tolist(), *rest)
        _numpy_cache = raw, state
    return state


class RandomState:
    """The global generators of torch (on the CPU and the given devices), NumPy and `random`."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self.torch = torch.get_rng_state()
        self.devices = {str(d): torch.get_device_module(d).get_rng_state(d) for d in devices if d.type != "cpu"}
        self.numpy = _numpy_state()
        self.python = random.getstate()

    def restore(self) -> None:
        torch.set_rng_state(self.torch)
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, torch.device(device))
        np.random.set_state(self.numpy)
        random.setstate(self.python)

    def encode(self) -> dict[str, Any]:
        """As plain values and tensors, for a checkpoint."""
        return plain(vars(self))

    @classmethod
    def decode(cls, encoded: dict[str, Any]) -> "RandomState":
        state = object.__new__(cls)
        vars(state).update(encoded)
        state.devices = {d: s for d, s in state.devices.items() if torch.get_device_module(d).is_available()}
        return state


class Buffers:
    """The buffers of some modules, such as BatchNorm's statistics and spectral norm's vectors."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._saved: list[tuple[dict[str, Tensor | None], str, Tensor | None, Tensor | None]] = [
            (module._buffers, name, buffer, None if buffer is None else buffer.detach().clone())
            for module in _with_buffers(modules)
            for name, buffer in module._buffers.items()
        ]

    def changed(self) -> bool:
        return any(
            owner[name] is not buffer or not (buffer is None or value is None or _same(buffer, value))
            for owner, name, buffer, value in self._saved
        )

    def restore(self) -> None:
        for owner, name, buffer, value in self._saved:
            owner[name] = buffer  # a forward pass may have bound the name to a new tensor
            if buffer is not None and value is not None:
                buffer.data.copy_(value)  # through .data, so that a graph built outside the closure stays valid


def _with_buffers(modules: Iterable[nn.Module]) -> list[nn.Module]:
    """As `modules()`, without building each one's name: this runs in every step."""
    everything, seen = list(modules), set()
    for module in everything:
        if module._modules and id(module) not in seen:
            seen.add(id(module))
            everything.extend(child for child in module._modules.values() if child is not None)
    return [module for module in everything if module._buffers]


def _same(buffer: Tensor, value: Tensor) -> bool:
    return buffer.layout != torch.strided or torch.equal(buffer, value)


class Replay:
    """Generators and buffers as they are now. As a context manager, it restores them on exit."""

    def __init__(self, modules: Iterable[nn.Module], tensors: Iterable[Tensor]) -> None:
        self.random = RandomState({t.device for t in tensors if not t.is_cpu})
        self.buffers = Buffers(modules)

    def restore(self) -> None:
        self.random.restore()
        self.buffers.restore()

    def __enter__(self) -> "Replay":
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()
