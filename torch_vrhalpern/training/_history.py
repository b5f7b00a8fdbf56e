"""The exact residuals of a run."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST = 10_000  # beyond which every second one is dropped


class Measurement(NamedTuple):
    """An exact residual, and what it cost to reach its point. Measuring is no part of that cost.

    Attributes:
        passes: the optimizer's evaluations of single F_i, over the number of samples.
        seconds: spent on reading batches and stepping.
    """

    step: int
    passes: float
    seconds: float
    residual: float


def append(history: list[Measurement], new: Measurement) -> None:
    if history and history[-1].step == new.step:
        return
    if len(history) >= _MOST:
        del history[1::2]
    history.append(new)


def encode(history: list[Measurement]) -> Tensor:
    return torch.tensor(history, dtype=torch.float64, device="cpu").reshape(-1, len(Measurement._fields))


def decode(stored: Tensor) -> list[Measurement]:
    return [Measurement(int(step), *rest) for step, *rest in stored.tolist()]
