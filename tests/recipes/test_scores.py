"""The scores get worse for every kind of bad sample, and need little memory."""

import dataclasses
import functools
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.neighbors import NearestNeighbors
from torch.nn.functional import avg_pool2d

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures._distances import frechet_distance, share_near, sliced_distance
from torch_vrhalpern.recipes.gan.pictures._scores import SAMPLES, Scorer, ring_scores


def test_frechet_distance_against_scipy():
    a, b = torch.randn(200, 4).double(), 1 + torch.randn(200, 4).double() @ torch.randn(4, 4).double()
    A, B = np.cov(a.T), np.cov(b.T)
    expected = (a.mean(0) - b.mean(0)).square().sum() + np.trace(A + B - 2 * scipy.linalg.sqrtm(A @ B).real)
    assert frechet_distance(a, b) == pytest.approx(expected.item())


def test_precision_against_scikit_learns_neighbours():
    real, other = np.random.randn(700, 3), 1.5 * np.random.randn(600, 3)
    radii = NearestNeighbors(n_neighbors=3).fit(real).kneighbors()[0][:, -1]
    expected = (np.linalg.norm(other[:, None] - real, axis=2) <= radii).any(1).mean()
    assert 0.5 < expected < 0.95 and share_near(torch.tensor(other), torch.tensor(real)) == pytest.approx(expected)


def test_the_sliced_distance_of_a_shift_is_its_length():
    rows = torch.randn(300, 5)
    assert sliced_distance(rows, rows.flip(0) + 0.25) == pytest.approx(0.25)


@functools.cache
def scored_digits(labelled):
    """A scorer of half the digits, and the other half."""
    data = load_data("digits")
    seen, unseen = torch.randperm(1797, generator=torch.Generator().manual_seed(1)).chunk(2)
    half = Data(Samples(data.inputs[seen]), data.labels[seen] if labelled else None)
    return Scorer(half), data.inputs[unseen], data.labels[unseen]


FAULTS = {
    "noise": (lambda x, _: (x + 0.25 * torch.randn_like(x)).clamp(0, 1), "precision"),
    "blur": (lambda x, _: avg_pool2d(x, 3, 1, 1), "recall"),
    "a dropped class": (lambda x, y: x[y != 0], "recall"),
    "copies of a few": (lambda x, _: x[:20].repeat(45, 1, 1, 1), "recall"),
}


@pytest.mark.parametrize("labelled", [True, False])
def test_each_fault_worsens_the_score(labelled):
    score, images, labels = scored_digits(labelled)
    clean = score([images])
    assert clean["precision"] > 0.8 and clean["recall"] > 0.8
    for fault, (spoil, shown_by) in FAULTS.items():
        spoiled = score([spoil(images, labels)])
        assert spoiled["frechet_distance"] > 2 * clean["frechet_distance"], fault
        assert spoiled[shown_by] < clean[shown_by] - 0.04, fault
    if labelled:
        assert (clean["classes_covered"], score([images[labels < 3]])["classes_covered"]) == (10, 3)
        assert score(images.split(37)) == pytest.approx(clean, rel=1e-3)


def test_the_floor_is_what_a_perfect_generator_gets():
    def draw(count):
        labels = torch.randint(4, (count,))
        return torch.randn(count, 6) + 2 * torch.eye(6)[labels], labels

    # One data set's own noise is in every score against it, so the claim is about the mean over several.
    floors, perfect = [], []
    for _ in range(6):
        inputs, labels = draw(250)
        score = Scorer(Data(Samples(inputs), labels))
        floors.append(score.floor())
        perfect.append(score([draw(SAMPLES)[0]]))
    for name, tolerance in ("frechet_distance", 0.4), ("sliced_wasserstein", 0.2), ("precision", 0.1), ("recall", 0.1):
        assert np.mean([f[name] for f in floors]) == pytest.approx(np.mean([p[name] for p in perfect]), rel=tolerance)


def test_the_floor_comes_from_the_test_split_if_there_is_one():
    data = Data(Samples(torch.randn(500, 3)))
    shifted = dataclasses.replace(data, test=Samples(torch.randn(SAMPLES, 3) + 2))
    assert Scorer(shifted).floor() == pytest.approx(Scorer(data)([shifted.test_inputs]))
    assert Scorer(data).floor()["sliced_wasserstein"] < 0.2


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (3, 3, 5, 70), (5, 1, 33, 2)])
def test_tiny_and_odd_data_gets_finite_scores(shape):
    images = torch.rand(shape)
    score = Scorer(Data(Samples(images), test=Samples(images[:1]) if len(images) == 5 else None))
    assert np.isfinite([*score([torch.rand(50, *shape[1:])]).values(), *score.floor().values()]).all()


def test_the_rings_scores():
    ring = load_data("ring")
    expected = {"modes": 5, "within_3_sigma": 1 - np.exp(-4.5)}
    assert ring_scores(ring.inputs[ring.labels < 5]) == pytest.approx(expected, abs=0.004)


PEAK_OF_SCORING = """
import resource, torch
from torch_vrhalpern.recipes import GanConfig
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures._game import PictureGan
from torch_vrhalpern.recipes.gan.pictures._recipe import plan_for
from torch_vrhalpern.recipes.gan.pictures._scores import Scorer

data = Data(Samples(torch.rand(4, 3, 96, 96)))
score, game = Scorer(data), PictureGan(plan_for(GanConfig(model="mlp", hidden=4), data), (3, 96, 96))
for count in 100, 3000:
    score(game.sample_pieces(count))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss differs")
def test_scoring_never_holds_all_samples():
    output = subprocess.run([sys.executable, "-c", PEAK_OF_SCORING], capture_output=True, text=True, check=True).stdout
    few, many = map(int, output.split())
    assert many - few < 200  # MiB, where the samples take 316
