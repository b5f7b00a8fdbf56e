import gc
import os
import random

import numpy as np
import pytest
import torch

# The tensors here are tiny, and the tests run in parallel.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where tests/device runs, such as cuda, cuda:1 or mps")


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


def pytest_collection_finish():
    """The libraries' objects live for ever, and the collector would otherwise go through them again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seeded_and_away_from_the_checkout(tmp_path, monkeypatch):
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_vrhalpern.recipes.gan.pictures._pretrained.DEFAULT", "none")  # which is a download
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)  # only tests/device may leave the CPU
