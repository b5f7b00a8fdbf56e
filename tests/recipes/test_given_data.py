"""What is this data? The same samples give the same figures, in whichever form they come."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import own_networks as own
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from own_networks import Named, as_folder, by_nearest_centre
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, SubsetRandomSampler, TensorDataset, default_collate
from torchvision import transforms

from torch_vrhalpern import AdversarialGame
from torch_vrhalpern.recipes import GanConfig, RobustConfig, audit, load_data, train_gan, train_robust
from torch_vrhalpern.recipes._data import datasets

pytestmark = pytest.mark.usefixtures("quick_scores")


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(2, 11), st.sampled_from([6, 12, 40]), st.integers(5, 70), st.integers(0, 99))
def test_every_form_of_the_same_samples_gives_the_same_figures(classes, side, count, seed):
    torch.manual_seed(seed)
    model, x, y = by_nearest_centre(classes, side)
    x, y, names = x[y.argsort(stable=True)], y.sort().values, list("abcdefghijk"[:classes])  # in a folder's order
    dataset = Named(x, y, names)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/d.npz", x=x, y=y)
        forms = [
            *((x, y), ((255 * x).round().byte().numpy(), y.numpy()), TensorDataset(x, y), dataset),
            *(DataLoader(dataset, 7, shuffle=True), DataLoader(Subset(dataset, range(len(y))), 4, drop_last=True)),
            *(f"{folder}/d.npz", load_data(f"{folder}/d.npz"), as_folder(f"{folder}/pictures", x, y, names)),
        ]
        reports = [audit(model, data, 0.21, count=count, steps=2, seed=seed) for data in forms]
    figures = [(each.samples, each.curve, list(each.by_class.values())) for each in reports]
    assert figures == figures[:1] * len(forms) and reports[0].samples == min(count, len(y))


@pytest.mark.parametrize(
    "options", [{}, {"collate_fn": lambda items: default_collate(items)}], ids=["plain", "own collate"]
)
def test_a_loader_keeps_its_datasets_names_and_normalisation(options):
    data, model = own.Digits(40, transforms.Normalize(own.MEAN, own.STD)), own.classifier()
    report = audit(model, DataLoader(data, 3, **options), 0.01, count=9, steps=1)
    assert set(report.by_class) <= set(data.classes) and "(-2, -2, -2) for black" in report.notes[0]
    assert report.samples == 9 and (data.reads == 40 if options else data.reads == 9)


def test_a_loaders_own_sampler_chooses_the_samples():
    model, x, y = by_nearest_centre(3)
    loader = DataLoader(TensorDataset(x, y.where(y != 2, 0)), 4, sampler=SubsetRandomSampler((y != 2).nonzero()[:, 0]))
    report = audit(model, loader, 0)
    assert (report.samples, report.clean) == (12, 1)


def test_the_trainers_take_a_loader_as_its_dataset():
    config = RobustConfig(evaluations=200, hidden=8, test_attack_steps=1)
    first, second = (
        train_robust(config, out, data=data, test_data=data, progress=False)
        for out, data in [("dataset", own.Digits(60)), ("loader", DataLoader(own.Digits(60), 7, shuffle=True))]
    )
    assert first == second


def test_large_samples_are_all_audited(monkeypatch):
    monkeypatch.setattr(datasets, "_MOST_ENTRIES", 1)
    model, x, y = by_nearest_centre(20)
    train_robust(
        RobustConfig(evaluations=9, test_attack_steps=1), "run", model=model, data=(x[:40], y[:40]), progress=False
    )
    data = list(zip(x, y))
    assert audit(model, data, 0, count=110).samples == audit("run", data, 0, count=110, network=model).samples == 110


class OpenedOnFirstUse(Dataset):
    def __init__(self):
        self.opened_by = {}

    def __len__(self):
        return 700

    def __getitem__(self, row):
        assert self.opened_by.setdefault("process", os.getpid()) == os.getpid(), "the handle is another process's"
        return torch.tensor([row % 2, row % 7.0]), row % 2


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="only forked workers inherit a handle")
@pytest.mark.parametrize("use", ["gan", "robust", "audit"])
def test_with_workers_a_dataset_is_never_read_in_the_parent(use):
    data, shared = Subset(OpenedOnFirstUse(), range(700)), {"evaluations": 256, "hidden": 8, "workers": 1}
    if use == "gan":
        train_gan(GanConfig(**shared), "run", data=data, progress=False)
    elif use == "robust":
        train_robust(RobustConfig(test_attack_steps=1, **shared), "run", data=data, progress=False)
    else:
        audit(nn.Linear(2, 2), DataLoader(data, 9, num_workers=1), 0)
    assert data.dataset.opened_by == {}


SPAWNING = """
import multiprocessing, sys
from torch.utils.data import DataLoader
from torch_vrhalpern.recipes._run.import_by_name import result_of

multiprocessing.set_start_method("spawn")
sys.path.append("installed")
print([int(batch[0]) for batch in DataLoader(result_of(sys.argv[1]), num_workers=1)])
"""


@pytest.mark.parametrize("name", ["datasets", "json"])
def test_a_spawned_worker_finds_a_file_whose_name_is_taken(name):
    for folder, code in ("installed", ""), ("project", "class Rows(list): pass\ndef load(): return Rows([7, 8])"):
        Path(folder).mkdir()
        Path(folder, f"{name}.py").write_text(code)
    done = subprocess.run([sys.executable, "-c", SPAWNING, f"project/{name}.py:load"], capture_output=True, text=True)
    assert done.stdout.strip() == "[7, 8]", done.stderr


def test_the_attacker_starts_afresh_on_another_shape_and_remembers_that():
    model = nn.Sequential(nn.Conv1d(3, 2, 3), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    game, labels = AdversarialGame(model, 0.1, num_samples=16), torch.arange(8) % 2
    for length in 10, 12, 12, 10, 14:
        game.losses((torch.randn(8, 3, length), labels))
    game.check(*[(torch.randn(8, 3, 5), labels)] * 2)
    assert game.perturbations.get_extra_state()["bytes"].shape == (8, 3 * 14)


def test_a_run_on_pictures_in_unknown_units_does_not_claim_pixels():
    model, x, y = by_nearest_centre(3)
    train_robust(
        RobustConfig(evaluations=9, test_attack_steps=1), "run", model=model, data=(3 * x - 2, y), progress=False
    )
    assert "darkest" in json.loads(Path("run/metrics.json").read_text())["audit"]["units"]
