import numpy as np
import pytest
import torch
from torch import nn

from torch_vrhalpern._runtime.replay import Buffers, RandomState


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64])
def test_numpys_global_generator_is_replayed_with_its_spare_normal(bits):
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(bits(0))
    try:
        np.random.randn()
        state = RandomState.decode(RandomState().encode())
        first = np.random.randn(3)
        state.restore()
        assert (np.random.randn(3) == first).all()
    finally:
        np.random.set_bit_generator(usual)


def test_buffers_that_are_set_or_cleared_go_back_and_new_ones_stay():
    module, kept = nn.Module(), torch.ones(2)
    module.register_buffer("empty", None)
    module.register_buffer("kept", kept, persistent=False)
    saved = Buffers([nn.Sequential(module)])
    assert not saved.changed()
    module.empty, module.kept = kept.add_(1), None
    module.register_buffer("cache", torch.zeros(1))
    assert saved.changed()
    saved.restore()
    assert module.empty is None and module.kept is kept and (kept == 1).all()
    assert list(module.state_dict()) == ["cache"]


class Accelerator:
    """One device, with cuDNN's habit: setting the generator's state makes the next RNN reseed its dropout from it."""

    def __init__(self):
        self.state, self.dropout = 7, 1000

    def get_rng_state(self, device):
        return self.state

    def set_rng_state(self, state, device):
        assert device.index == 0
        self.state, self.dropout = state, None

    def mask(self):
        self.dropout = (self.state if self.dropout is None else self.dropout) + 1
        return self.dropout


def test_both_evaluations_of_a_pair_begin_with_a_reseeded_rnn_dropout(monkeypatch):
    device = Accelerator()
    monkeypatch.setattr(torch, "get_device_module", lambda _: device)
    start = RandomState([torch.device("cuda:0")])
    first = device.mask()
    start.restore()
    assert device.mask() == first


def test_a_generator_saved_from_another_device_goes_to_the_one_in_use(monkeypatch):
    device, saved = Accelerator(), RandomState().encode() | {"devices": {"cuda:1": 42}}
    monkeypatch.setattr(torch, "get_device_module", lambda _: device)
    RandomState.decode(saved, [torch.device("cpu")]).restore()
    assert device.state == 7
    RandomState.decode(saved, [torch.device("cpu"), torch.device("cuda:0")]).restore()
    assert device.state == 42
