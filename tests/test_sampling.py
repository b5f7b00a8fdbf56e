import numpy as np
import pytest
import torch
from scipy.stats import chisquare

import torch_vrhalpern as vh


def test_fresh_subsets_are_uniform_and_without_replacement():
    batches = list(vh.FreshSampler(10, num_batches=2000, seed=0))
    assert {len(set(batch)) for batch in batches} == {4}
    assert chisquare(np.bincount(np.ravel(batches))).pvalue > 0.01
    overlap = np.mean([len(set(a) & set(b)) for a, b in zip(batches[::2], batches[1::2])])
    assert overlap == pytest.approx(16 / 10, abs=0.1)  # a shuffled epoch would have none


def test_importance_draws_follow_q_and_the_weights_remove_the_bias():
    sampler, values = vh.ImportanceSampler([1, 2, 7], 5, num_batches=2000, seed=0), torch.tensor([9.0, 3.0, 0.0])
    drawn = np.ravel(list(sampler))
    assert chisquare(np.bincount(drawn), [1000, 2000, 7000]).pvalue > 0.01
    assert (values[drawn] * sampler.weights(drawn)).mean() == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize(
    "build", [lambda s: vh.FreshSampler(20, seed=s), lambda s: vh.ImportanceSampler([1, 2] * 2, seed=s)]
)
def test_a_sampler_resumes_in_mid_epoch(build):
    first, second = build(1), build(2)
    running = iter(first)
    next(running)
    second.load_state_dict(first.state_dict())
    assert [*running, *first] == [*second, *second]


@pytest.mark.parametrize(
    "build", [lambda: vh.FreshSampler(0), lambda: vh.FreshSampler(3, 4), lambda: vh.ImportanceSampler([1, 0])]
)
def test_bad_settings(build):
    with pytest.raises(ValueError, match=r"Pass 1 or more|Lower batch_size|Clamp it"):
        build()
