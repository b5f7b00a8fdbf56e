"""Running a module in eval mode for a while."""

import contextlib
from collections.abc import Iterator

from torch import nn


@contextlib.contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Afterwards each submodule has its own mode again."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with contextlib.suppress(NotImplementedError):  # from a module of torch.export, whose mode is built in
            model.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training
