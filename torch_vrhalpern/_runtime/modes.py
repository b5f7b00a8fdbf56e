"""Running a module in eval mode for a while."""

import contextlib
from collections.abc import Iterator

from torch import nn

_RECURRENT = nn.RNN.forward, nn.LSTM.forward, nn.GRU.forward


@contextlib.contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Afterwards each submodule has its own mode again.

    cuDNN differentiates recurrent layers only in training mode, so they stay in that, without their dropout.
    """
    modes = [(module, module.training) for module in model.modules()]
    rates = [
        (layer, layer.dropout)
        for layer, _ in modes
        if isinstance(layer, nn.RNNBase) and type(layer).forward in _RECURRENT
    ]
    try:
        with contextlib.suppress(NotImplementedError):  # from a module of torch.export, whose mode is built in
            model.eval()
        for layer, _ in rates:
            layer.training, layer.dropout = True, 0.0
        yield
    finally:
        for module, training in modes:
            module.training = training
        for layer, rate in rates:
            layer.dropout = rate
