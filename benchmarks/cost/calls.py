"""Counting what would launch a kernel on a GPU, and what would wait for it."""

from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Calls(TorchDispatchMode):
    """Counts the operations that would launch a kernel, and those that would wait for the device."""

    def __init__(self):
        super().__init__()
        self.kernels = self.reads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.kernels += not operation.is_view and operation.namespace == "aten"
        self.reads += operation is torch.ops.aten._local_scalar_dense.default
        return operation(*args, **kwargs or {})


def counted(step):
    """`tolist` reads the device without a call that the dispatcher sees."""
    lists, tolist = [], torch.Tensor.tolist
    with mock.patch.object(torch.Tensor, "tolist", lambda self: lists.append(self) or tolist(self)), Calls() as calls:
        step()
    return calls.kernels, calls.reads + len(lists)
