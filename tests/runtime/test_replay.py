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
