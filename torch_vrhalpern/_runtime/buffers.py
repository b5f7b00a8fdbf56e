"""Snapshots of modules' buffers."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.weak import WeakIdKeyDictionary

from .private_torch import buffer_slots, version

_LARGE = 2**20  # bytes, from which a buffer that never changes is copied only once


@dataclass
class _Constant:
    """The one copy of a large buffer.

    torch counts every write but those through `.data` or NumPy. To catch those, the values are compared in the first
    four snapshots and in every power of two, and a buffer that has ever differed is always copied.
    """

    marks: tuple[object, ...]  # which change with any write that torch knows of
    value: Tensor | None  # None once it has differed
    snapshots: int = 0


_constants = WeakIdKeyDictionary()


class _Saved:
    """One buffer's values."""

    def __init__(self, buffer: Tensor, training: bool) -> None:
        self._buffer, self._constant, self._is_compared = buffer, None, True
        if buffer.layout == torch.strided and buffer.nbytes >= _LARGE and not buffer.is_inference():
            self._follow((version(buffer), buffer.data_ptr(), buffer.shape, training))
        kept = None if self._constant is None else self._constant.value
        self._value = buffer.detach().clone() if kept is None else kept

    def _follow(self, marks: tuple[object, ...]) -> None:
        constant = _constants.get(self._buffer)
        if constant is None or (constant.value is not None and constant.marks != marks):
            constant = _constants[self._buffer] = _Constant(marks, self._buffer.detach().clone())
        constant.snapshots += 1
        self._is_compared = constant.snapshots <= 4 or constant.snapshots.bit_count() == 1
        if constant.value is not None and self._is_compared and not _same(self._buffer, constant.value):
            constant.value = None
        if constant.value is not None:
            self._constant = constant

    def changed(self) -> bool:
        constant = self._constant
        if constant is None:
            return not _same(self._buffer, self._value)
        is_trusted = constant.value is not None and not self._is_compared
        if (is_trusted and version(self._buffer) == constant.marks[0]) or _same(self._buffer, self._value):
            return False
        constant.value = None
        return True

    def restore(self) -> None:
        """Through .data, so that a graph built outside the closure stays valid."""
        buffer, value = self._buffer, self._value
        if buffer.shape != value.shape:  # as a quantisation observer's, which is resized in its first pass
            buffer.data = value.clone()
        elif not _is_expanded(buffer) and (self._constant is None or self.changed()):
            buffer.data.copy_(value)


class _ModuleBuffers:
    """The buffers of one module, without those of its children."""

    def __init__(self, module: nn.Module, slots: dict[str, Tensor | None]) -> None:
        self._module, self._slots = module, slots
        self._tensors = {name: tensor for name, tensor in slots.items() if tensor is not None}
        self._saved = [_Saved(tensor, module.training) for tensor in self._tensors.values() if not is_lazy(tensor)]

    def _rebound(self) -> list[str]:
        """The names that a forward pass has bound to another tensor, or to None, or from None to a tensor."""
        now = buffer_slots(self._module)
        return [name for name, tensor in self._slots.items() if now.get(name) is not tensor]

    def changed(self) -> bool:
        return bool(self._rebound()) or any(saved.changed() for saved in self._saved)

    def restore(self) -> None:
        for name in self._rebound():
            setattr(self._module, name, self._tensors.get(name))
        for saved in self._saved:
            saved.restore()


def _is_expanded(buffer: Tensor) -> bool:
    """Whether its entries share memory, in which case torch refuses to write into it."""
    return buffer.layout == torch.strided and any(s == 0 and n > 1 for s, n in zip(buffer.stride(), buffer.shape))


def _same(buffer: Tensor, value: Tensor) -> bool:
    return buffer.layout != torch.strided or torch.equal(buffer, value)


class Buffers:
    """The buffers of some modules, such as BatchNorm's statistics and spectral norm's vectors."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        each_once = dict.fromkeys(inner for module in modules for inner in module.modules())
        self._saved = [_ModuleBuffers(module, slots) for module in each_once if (slots := buffer_slots(module))]

    def changed(self) -> bool:
        return any(saved.changed() for saved in self._saved)

    def restore(self) -> None:
        for saved in self._saved:
            saved.restore()
