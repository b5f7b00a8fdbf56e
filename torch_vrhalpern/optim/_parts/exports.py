"""Giving the average to a program that was exported inside `averaged()`. It shares the model's own parameters."""

import gc
import sys

import torch
from torch import Tensor


class ExportWatch:
    """torch tells nobody of an export. But a program holds on to the parameters, as their reference counts show."""

    def __init__(self, averages: dict[Tensor, Tensor]) -> None:
        self._averages = averages
        self._references = self._count()

    def _count(self) -> int:
        return sum(map(sys.getrefcount, self._averages))

    def give_averages(self) -> None:
        if self._count() <= self._references + 1:  # a loop may hold one
            return
        for program in gc.get_objects():
            weights = program.state_dict if type(program) is torch.export.ExportedProgram else {}
            for name, param in weights.items():
                if isinstance(param, Tensor) and param in self._averages:
                    weights[name] = torch.nn.Parameter(self._averages[param], param.requires_grad)
