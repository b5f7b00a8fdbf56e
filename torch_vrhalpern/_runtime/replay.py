"""Snapshots of what a closure changes besides gradients: random number generators and module buffers."""

import random
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .buffers import Buffers
from .plain import plain
from .private_torch import numpy_rng_position


class _NumpyState:
    """NumPy's global generator. Getting or setting its state takes as long as a small step, and most closures never
    draw from it, so both are skipped while its memory is as it was."""

    _memory: bytes | None = None
    _state: Any = None

    def _is_unchanged(self) -> bool:
        before, self._memory = self._memory, numpy_rng_position()
        # A spare Gaussian is kept elsewhere, and using it up leaves no trace in that memory.
        return before is not None and before == self._memory and not self._state[3]

    def get(self) -> Any:
        if not self._is_unchanged():
            self._state = np.random.get_state(legacy=self._memory is not None)  # type: ignore[call-overload]
        return self._state

    def set(self, state: Any) -> None:
        if state is not self.get():
            np.random.set_state(state)
            self._memory = None


_numpy = threading.local()


def _numpy_state() -> _NumpyState:
    return vars(_numpy).setdefault("state", _NumpyState())


class RandomState:
    """The global generators of torch (on the CPU and the given devices), NumPy and `random`."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self.torch = torch.get_rng_state()
        self.devices = {str(d): torch.get_device_module(d).get_rng_state(d) for d in devices if d.type != "cpu"}
        # Setting a state reseeds the dropout of cuDNN's RNNs, so the first evaluation must begin with that too.
        self._restore_devices()
        self.numpy = _numpy_state().get()
        self.python = random.getstate()

    def restore(self) -> None:
        torch.set_rng_state(self.torch)
        self._restore_devices()
        _numpy_state().set(self.numpy)
        random.setstate(self.python)

    def differs_from(self, other: "RandomState") -> bool:
        """Whether any generator has advanced. Both states must be of the same devices."""
        tensors = zip([self.torch, *self.devices.values()], [other.torch, *other.devices.values()])
        same_numpy = self.numpy is other.numpy or plain(self.numpy) == plain(other.numpy)
        return not (all(torch.equal(*pair) for pair in tensors) and same_numpy and self.python == other.python)

    def _restore_devices(self) -> None:
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, torch.device(device))

    def encode(self) -> dict[str, Any]:
        """As plain values and tensors, for a checkpoint."""
        return plain(vars(self))

    @classmethod
    def decode(cls, encoded: dict[str, Any], devices: Iterable[torch.device] = ()) -> "RandomState":
        """The saved devices' states go, in order, to the `devices` of the same type that are in use now."""
        state = object.__new__(cls)
        vars(state).update(encoded, devices={})
        now = sorted(map(str, devices))
        for kind in {torch.device(name).type for name in encoded["devices"]}:
            saved = [value for name, value in sorted(encoded["devices"].items()) if name.startswith(kind)]
            state.devices.update(zip((name for name in now if name.startswith(kind)), saved))
        return state


def seed_torch(seed: int, devices: Iterable[torch.device] = ()) -> None:
    """Seed the CPU's generator and those of these devices. `torch.manual_seed` would seed every device's."""
    torch.default_generator.manual_seed(seed)
    for device in devices:
        if device.type != "cpu":
            torch.get_device_module(device).set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)


def seed_python(seed: int) -> None:
    """Seed NumPy's global generator and `random`'s, from which a dataset's transforms may draw."""
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def seeded(seed: int, tensors: Iterable[Tensor] = ()) -> Iterator[None]:
    """Within this context all global generators have a fixed seed, also on these tensors' devices."""
    devices = {tensor.device for tensor in tensors}
    before = RandomState(devices)
    try:
        seed_torch(seed, devices)
        seed_python(seed)
        yield
    finally:
        before.restore()


class Replay:
    """The random number generators and buffers as they are now. As a context manager, it restores them on exit."""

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
