"""The scores of tables against SciPy and against known answers, and the parts of the game against their formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from table_helpers import orders, task_of

from torch_vrhalpern.recipes.tables._rows import Real
from torch_vrhalpern.recipes.tables._scoring.scores import Scorer, column_error


def correlated(rows, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, rows))
    return [x, y, x + 0.2 * rng.normal(size=rows), (x + y + 0.5 * rng.normal(size=rows) > 0).astype(float)]


@pytest.fixture(scope="module")
def scorer():
    schema = task_of(pd.DataFrame(dict(zip("xyzk", correlated(300, 0))))).table.schema
    return Scorer(schema, *(Real(correlated(1000, seed), np.arange(1000)) for seed in (1, 2)))


def test_column_error_is_the_ks_distance_or_the_total_variation(scorer):
    first, second = correlated(300, 3)[0].round(1), correlated(500, 4)[2].round(1)
    assert column_error(scorer.columns[0], first, second) == pytest.approx(stats.ks_2samp(first, second).statistic)
    assert column_error(scorer.columns[3], np.array([0, 0, 1, 2.0]), np.array([0, 1, 1, np.nan])) == 0.5


def test_new_rows_pass_and_shuffled_columns_do_not(scorer):
    new, floor = correlated(2000, 5), scorer.floor()
    good, bad = scorer(new), scorer([np.random.permutation(column) for column in new])
    assert good["detector"] == pytest.approx(0.5, abs=0.04) and bad["detector"] > 0.9
    assert good["utility"] == pytest.approx(floor["utility"], abs=0.02) and bad["utility"] < 0.7
    assert good["nearness"] == pytest.approx(0.5, abs=0.04) and good["near_copies"] == pytest.approx(0.05, abs=0.03)
    assert good["column_error"] == bad["column_error"]
    assert scorer.with_privacy(new)["privacy"]["leaks"] is False


@pytest.mark.parametrize("noise", [0, 0.01])
def test_copies_are_noticed_also_when_blurred(scorer, noise):
    *numbers, flags = correlated(1000, 1)
    found = scorer.with_privacy([column + noise * np.random.randn(1000) for column in numbers] + [flags])
    scores, privacy = found["averaged"], found["privacy"]
    assert scores["nearness"] > 0.95 and scores["near_copies"] > 0.9 and scores["exact_copies"] == (noise == 0)
    assert scores["membership"] > 0.95 and scores["identifying_copies"] == (noise == 0)
    assert privacy["leaks"] and ("one real person's values" in privacy["verdict"]) == (noise == 0)


def test_the_gradient_through_a_class_is_exact_on_average_for_a_quadratic_loss():
    generator = task_of(pd.DataFrame({"k": list("aaabbc") * 5})).build()[0].generator
    matrix, bias = torch.randn(3, 3), generator.to_classes.bias
    coded = generator(torch.zeros(20_000, 32), torch.linspace(0, 1, 20_000)[:, None])
    (found,) = torch.autograd.grad((coded.one_hot @ matrix * coded.one_hot).sum(1).mean(), bias)
    probabilities = coded.probabilities[0]
    torch.testing.assert_close(
        found, probabilities * (matrix.diag() - probabilities @ matrix.diag()), atol=1e-3, rtol=0
    )


def test_chances_are_the_softmax_however_far_the_logits_drift():
    generator = task_of(pd.DataFrame({"k": list("aaabbc") * 5})).build()[0].generator
    noise, uniform = torch.randn(5, 32), torch.rand(5, 1)
    expected = (generator.to_classes(generator.trunk(noise)) + generator.shift).softmax(1)
    generator.to_classes.bias.data += 200
    torch.testing.assert_close(generator(noise, uniform).probabilities, expected, atol=1e-4, rtol=0)


def test_a_penalty_on_a_quarter_of_the_batch_has_the_whole_weight():
    game, loader = task_of(orders(100), r1_r2=0.0).build()
    game.critic, batch = torch.nn.Linear(game.view.size, 1), next(iter(loader))

    def critics_loss(weight):
        torch.manual_seed(0)
        game.plan.r1_r2 = weight
        return game.player_loss("critic", batch).mean()

    torch.testing.assert_close(critics_loss(2.0) - critics_loss(0.0), 2 * game.critic.weight.square().sum())
