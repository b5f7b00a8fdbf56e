"""`audit` and `pgd`: against a closed form, and on models that make an ordinary attack overstate their robustness."""

import copy
import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import cross_entropy, one_hot

from torch_vrhalpern import cli
from torch_vrhalpern.game._ball import Ball
from torch_vrhalpern.recipes import audit, load_data, load_model, pgd
from torch_vrhalpern.recipes._audit import cascade, searches

MEAN, STD = [0.5, 0.4, 0.3], [0.2, 0.25, 0.3]


def main(*words):
    return cli.main([str(word) for word in words])


@functools.cache
def digits():
    data = load_data("digits")
    return data.inputs, data.labels


def some(count=100):
    return tuple(column[:count] for column in digits())


@functools.cache
def _fitted(is_linear, outputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [nn.Linear(64, outputs)] if is_linear else [nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, outputs)]
        model, (x, y) = nn.Sequential(nn.Flatten(), *layers), digits()
        optimizer = torch.optim.Adam(model.parameters(), 2e-2)
        for _ in range(150):
            optimizer.zero_grad()
            logits = nn.functional.pad(model(x), (1, 0)) if outputs == 1 else model(x)
            cross_entropy(logits, (y > 4).long() if outputs == 1 else y).backward()
            optimizer.step()
    return model


def undefended(is_linear=False, outputs=10):
    return copy.deepcopy(_fitted(is_linear, outputs))


class Changed(nn.Module):
    def __init__(self, model, before=lambda x: x, after=lambda logits: logits):
        super().__init__()
        self.model, self.before, self.after = model, before, after

    def forward(self, x):
        return self.after(self.model(self.before(x)))


def exactly(model, x, y, epsilon, norm="linf", bounds=(0, 1), free=1):
    """Which samples a linear model keeps: against each class, the best change follows the difference of two rows."""
    weight, keeps = model[-1].weight.detach(), torch.ones(len(y), dtype=torch.bool)
    for wrong in range(len(weight)):
        slope = (weight[wrong] - weight[y]) * free
        change = slope.sign() if norm == "linf" else nn.functional.normalize(slope)
        keeps &= model((x.flatten(1) + epsilon * change).clamp(*bounds)).argmax(1) == y
    return keeps


def share(flags):
    return int(flags.sum()) / len(flags)


def test_on_a_linear_model_every_figure_is_that_of_the_closed_form():
    model, (x, y) = undefended(is_linear=True), some(300)
    report, keeps = audit(model, (x, y), 0.1), exactly(model, x, y, 0.1)
    assert 0.2 < report.robust == share(keeps) < 0.8 and report.clean == share(model(x).argmax(1) == y)
    assert report.by_class["3"] == (int((y == 3).sum()), share((model(x).argmax(1) == y)[y == 3]), share(keeps[y == 3]))
    epsilons, shares = zip(*report.curve)
    assert epsilons == pytest.approx([0, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2]) and list(shares) == sorted(shares)[::-1]
    for epsilon, found in report.curve:
        assert 0 <= found - share(exactly(model, x, y, epsilon)) <= 0.04
    for end in report.interval:  # Wilson's: the shares from which the figure lies 1.96 standard errors away
        assert abs(report.robust - end) / (end * (1 - end) / 300) ** 0.5 == pytest.approx(stats.norm.ppf(0.975))
    assert report.warnings == [] and sum(report.attacks.values()) == round(300 * (report.clean - report.robust))


@pytest.mark.parametrize(("norm", "epsilon"), [("linf", 0.1), ("l2", 0.6)])
def test_vectors_with_fixed_columns(norm, epsilon):
    model, (x, y) = undefended(is_linear=True), some(200)
    report = audit(model, (x.flatten(1), y), epsilon, norm=norm, fixed=range(24))
    keeps, all_free = (exactly(model, x, y, epsilon, norm, (-9, 9), torch.arange(64) >= first) for first in (24, 0))
    assert report.robust == share(keeps) > share(all_free) + 0.1


SAME_DECISIONS = {
    "large logits": lambda logits: 1e4 * logits,
    "small logits": lambda logits: 1e-6 * logits,
    "probabilities": lambda logits: logits.softmax(1),
    "probabilities that underflow": lambda logits: (1e3 * logits).softmax(1),
    "probabilities by hand": lambda logits: logits.exp() / logits.exp().sum(1, keepdim=True),
    "log-probabilities": lambda logits: logits.log_softmax(1),
}


@pytest.mark.parametrize("name", SAME_DECISIONS)
def test_the_same_decisions_get_the_same_figure(name):
    model, (x, y) = undefended(), some()
    changed = Changed(model, after=SAME_DECISIONS[name])
    expected, found = (audit(each, (x, y), 0.1).robust for each in (model, changed))
    assert 0.1 < expected < 0.8 and found == pytest.approx(expected, abs=0.011)
    assert share(model(pgd(changed, x, y, 0.1, steps=20)).argmax(1) == y) < expected + 0.12


@pytest.mark.parametrize(
    "after", [lambda logit: logit, lambda logit: logit[:, 0], lambda logit: (50 * logit).sigmoid()]
)
def test_one_output_with_the_labels_of_a_binary_loss(after):
    model, (x, y) = undefended(outputs=1), some()
    labels = (y > 4).float()[:, None]
    expected = audit(Changed(model, after=lambda logit: torch.cat([0 * logit, logit], 1)), (x, y > 4), 0.06)
    report = audit(Changed(model, after=after), (x, labels), 0.06)
    assert (report.clean, report.robust) == (expected.clean, expected.robust) and 0.1 < report.robust < 0.8
    assert share((model(pgd(Changed(model, after=after), x, labels, 0.06)) > 0) == labels) < report.robust + 0.05


def through_numpy(logits):
    return torch.from_numpy(logits.numpy())


MASKED = {
    "looked through": {"before": lambda x: (16 * x).round() / 16},
    "gradient is zero": {"before": lambda x: x.detach() + 0 * x},
    "no gradients": {"after": through_numpy},
    "gradients mislead": {"before": lambda x: 2 * x.detach() - x},
    "are random": {"before": lambda x: x + 0.05 * torch.randn_like(x)},
    "Search by decisions": {"after": lambda logits: one_hot(logits.argmax(1), 10).float()},
}


@pytest.mark.parametrize("sign", MASKED)
def test_a_masked_model_is_noticed_and_broken(sign):
    """The model under each mask keeps nothing at this epsilon, and all but the random one seem robust to one attack."""
    model, (x, y) = undefended(), some(60)
    masked = Changed(model, **MASKED[sign])
    report = audit(masked, (x, y), 0.25)
    assert audit(model, (x, y), 0.25).robust == 0 and report.clean > 0.9 and report.robust <= 0.1
    assert sign in " ".join([*report.warnings, *report.attacks])


@pytest.mark.parametrize("masked", ["all", "half"])
def test_pgd_searches_where_the_gradient_is_zero_or_refuses(masked):
    def in_bytes(x):
        flat = 0 * x + (255 * x).to(torch.uint8) / 255
        return flat if masked == "all" else flat.where((torch.arange(len(x)) % 2 == 0).view(-1, 1, 1, 1), x)

    model, (x, y) = undefended(is_linear=True), some(60)
    attacked = pgd(Changed(model, before=in_bytes), x, y, 0.25)
    assert share(model(attacked).argmax(1) == y) <= 0.05 and (attacked - x).abs().max() < 0.2501
    with pytest.raises(ValueError, match="gradient is zero for"):
        pgd(Changed(model, before=in_bytes), x, y, 0.01)
    with pytest.raises(ValueError, match="no gradients"):
        pgd(Changed(model, after=through_numpy), x, y, 0.1)


def test_misleading_gradients_show_at_a_huge_epsilon_where_the_search_finds_nothing():
    report = audit(Changed(undefended(), **MASKED["gradients mislead"]), some(40), 0.001, steps=5)
    assert "spans the data" in report.warnings[0] and "fell back" in report.warnings[1]


def test_a_model_that_mixes_its_samples_gets_no_figure():
    with pytest.raises(ValueError, match="rest of its batch"):
        audit(nn.Sequential(undefended(), nn.BatchNorm1d(10, track_running_stats=False)), some(40), 0)


def test_a_run_takes_tensors_as_numbered_and_loaded_files_by_their_names():
    (x, y), names = some(200), np.array(list("jihgfedcba"))
    np.savez("all.npz", x=x, y=names[y])
    np.savez("some.npz", x=x[y < 3], y=names[y[y < 3]])
    assert main("train", "robust", "--data", "all.npz", "--evaluations", 3000, "--epsilon", 0, "--out", "run") == 0
    for model in "run", load_model("run"):
        by_name, by_number = audit(model, load_data("some.npz"), 0), audit(model, (x[y < 3], 9 - y[y < 3]), 0)
        assert by_name.by_class == by_number.by_class and by_name.clean > 0.9 and list(by_name.by_class) == list("hij")


def test_a_model_at_chance_is_named():
    model, (x, y) = undefended(), some()
    assert "at chance" in audit(model, (x, (y + 1) % 10), 0.1).warnings[0]


@pytest.mark.parametrize("lie", ["too far", "not wrong"])
def test_no_attack_is_taken_at_its_word(lie):
    model, (x, y) = undefended(), some(20)
    with torch.no_grad():
        target = searches.Target(model, x)
    attacks = cascade.Cascade(target, Ball.of((1, 8, 8), "linf"), 0.01, x, y)
    change = x.roll(1, 0) - x if lie == "too far" else 0 * x
    assert attacks.attack("lie", lambda *_: searches.Found(change, torch.ones(20))) == 0
    attacks.epsilon = 1.0
    assert (attacks.attack("lie", lambda *_: searches.Found(change, torch.ones(20))) > 15) == (lie == "too far")


def test_normalised_pictures_are_attacked_in_pixels():
    model, (grey, y) = undefended(is_linear=True), some()
    mean, std = (torch.tensor(each).view(3, 1, 1) for each in (MEAN, STD))
    on_normalised = Changed(model, before=lambda x: (x * std + mean).mean(1, keepdim=True))
    pixels, expected = grey.expand(-1, 3, -1, -1), share(exactly(model, grey, y, 0.1))
    normalised = (pixels - mean) / std
    for pictures in pixels, normalised:
        assert audit(on_normalised, (pictures, y), 0.1, mean=MEAN, std=STD).robust == expected
    np.savez("d.npz", x=normalised, y=y)
    for unknown in (normalised, y), (normalised / 8, y), "d.npz":  # the second lie within -1 to 1
        with pytest.raises(ValueError, match="Pass the mean and std"):
            audit(on_normalised, unknown, 0.1)
    assert audit(Changed(model, before=lambda x: x / 2 + 0.5), (2 * grey - 1, y), 0.1).robust == expected
    with pytest.raises(ValueError, match="nor normalised by this mean"):
        audit(on_normalised, (normalised, y), 0.1, mean=0.5, std=0.5)

    moved = pgd(on_normalised, normalised, y, 0.1, mean=MEAN, std=STD) * std + mean
    assert (moved - pixels).abs().amax((0, 2, 3)).tolist() == pytest.approx([0.1] * 3, rel=1e-4)
    assert moved.min() > -1e-6 and moved.max() < 1 + 1e-6
    bounds = -mean / std, (1 - mean) / std
    assert (pgd(on_normalised, normalised, y, 0.1 / std, bounds=bounds) * std + mean - pixels).max() > 0.099
    with pytest.raises(ValueError, match="pass mean= and std="):
        pgd(on_normalised, normalised, y, 0.1, bounds=bounds)


def test_it_works_under_inference_mode_and_autocast_and_leaves_no_trace():
    model = nn.Sequential(nn.BatchNorm2d(1), nn.Dropout(0.5), undefended(), nn.Dropout().eval())
    before, (x, y) = copy.deepcopy(model.state_dict()), some(40)
    expected, random = audit(model, (x, y), 0.1), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert audit(model, (x + 0, y + 0), 0.1) == expected == audit(copy.deepcopy(model), (x, y), 0.1)
        assert torch.equal(torch.get_rng_state(), random)
        assert share(model[2](pgd(model, x + 0, y + 0, 0.3)).argmax(1) == y) == 0
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert [layer.training for layer in model] == [True, True, True, False] and model[0].weight.grad is None


def test_an_exported_model_of_a_fixed_batch_size(capsys):
    model, (x, y) = undefended(is_linear=True), some(50)
    np.savez("d.npz", x=x, y=y)
    torch.export.save(torch.export.export(model, (x[:16],)), "model.pt2")
    assert main("evaluate", "model.pt2", "--data", "d.npz", "--epsilon", 0.1, "--json") == 0
    assert json.loads(capsys.readouterr().out)[0]["robust"] == share(exactly(model, x, y, 0.1))
    Path("model.pt2").write_bytes(Path("model.pt2").read_bytes()[:200])
    assert main("audit", "model.pt2", "--data", "d.npz") == 1 and "Export it again" in capsys.readouterr().err


def test_a_run_its_module_and_its_export_agree_on_a_table_whose_categories_stay(capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"<b>plan": rng.choice(["basic", "pro"], 400), "age": rng.normal(50, 10, 400), "kids": 0.0})
    frame["ok"] = np.where((frame["<b>plan"] == "pro") & (frame.age > 45), "<script>", "no")
    frame.assign(kids=rng.integers(3, size=400)).to_csv("t.csv", index=False)
    table = ["--data", "t.csv", "--label", "ok"]
    assert main("train", "robust", *table, "--epsilon", 2, "--evaluations", 9000, "--hidden", 16, "--out", "run") == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert 0.8 < metrics["robust_accuracy"] == metrics["audit"]["robust"] == audit("run").robust < 1
    assert (metrics["audit"]["epsilon"], metrics["audit"]["samples"]) == (2, 80)
    assert audit("run", fixed=["age"]).robust > metrics["robust_accuracy"]

    assert main("export", "run", "--out", "model.pt2") == 0
    frame.assign(kids=1)[frame["<b>plan"] == "pro"].to_csv("pro.csv", index=False)
    reports = [audit(model, "pro.csv", 2, label="ok") for model in ("run", "model.pt2", load_model("run"))]
    assert len({(each.clean, each.robust) for each in reports}) == 1

    command = ["audit", "run", "--out", "pages/audit.html"]
    assert main(*command) == 0 and main(*command) == 1 and "--overwrite" in capsys.readouterr().err
    page = Path("pages/audit.html").read_text()
    assert (
        "proves no robustness" in page and "&lt;script&gt;" in page and "<script" not in page and "<b>plan" not in page
    )


def test_autoattack_in_l2_on_wide_pictures(monkeypatch):
    from pyautoattack import square

    start = square.SquareAttack.__init__
    monkeypatch.setattr(square.SquareAttack, "__init__", lambda *a, **k: start(*a, **k | {"n_queries": 20}))
    model, x = nn.Sequential(nn.Flatten(), nn.Linear(3 * 16 * 40, 2)), torch.rand(2, 3, 16, 40)
    report = audit(model, (x, model(x).argmax(1)), 1e-5, norm="l2", autoattack=True)
    assert report.robust == 1 and report.attacks["AutoAttack"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 8}, "8/255"),
        ({"epsilon": -1}, "not negative"),
        ({"std": [1, 2]}, "std has 2 numbers"),
        ({"fixed": [5]}, "fixed is"),
        ({"data": None}, "Pass labelled samples"),
        ({"data": (torch.rand(4, 1, 9, 9), torch.zeros(4))}, r"does not run on samples of shape \(4, 1, 9, 9\)"),
        ({"data": (torch.rand(4, 1, 8, 8), torch.full((4,), 12))}, "knows 10 classes"),
        ({"data": (torch.rand(4, 64), torch.zeros(4))}, "usual epsilon"),
        ({"model": "weights.pth"}, "write a function"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        audit(**{"model": undefended(), "data": some(9)} | options)
