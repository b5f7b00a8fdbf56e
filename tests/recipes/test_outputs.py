"""What does this network return? The trainers, `audit` and `AdversarialGame` must all read it alike."""

import collections
import fractions
import io
import json
import sys
import zipfile
from pathlib import Path

import own_networks as own
import pytest
import torch
from own_networks import Then, by_nearest_centre
from torch import nn
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits, hardsigmoid

from torch_vrhalpern import AdversarialGame, CheckpointError, cli
from torch_vrhalpern.recipes import GanConfig, RobustConfig, audit, load_model, sample, train_gan, train_robust
from torch_vrhalpern.recipes.gan.pictures import _task, _user_networks
from torch_vrhalpern.recipes.robust import _scorer

pytestmark = pytest.mark.usefixtures("quick_scores")
PROBABILITIES = {
    "a mean": lambda z: z.sigmoid().mean(1),
    "a slice of a softmax": lambda z: z.softmax(1)[:, 1],
    "clamped": lambda z: z[:, 0].sigmoid().clamp(1e-4, 1 - 1e-4),
    "an ensemble": lambda z: (z[:, 0].sigmoid() + z[:, 1].sigmoid()) / 2,
    "by hand": lambda z: 1 / (1 + (-z[:, :1]).exp()),
    "a hard sigmoid": lambda z: hardsigmoid(z[:, 0]),
    "cut to the range": lambda z: z[:, 0].clamp(0, 1),
    "the other class's": lambda z: 1 - z[:, 0].sigmoid(),
}
LOGITS = {
    "small logits": lambda z: z.mean(1),
    "a gate": lambda z: z[:, 0] * z[:, 1].sigmoid(),
    "a wide clamp": lambda z: z[:, 0].clamp(-9, 9),
}


def small(function):
    """Its outputs all lie from 0 to 1 before the function too, and on both sides of a half."""
    layer = nn.Linear(4, 2)
    layer.weight.data, layer.bias.data = torch.tensor([[0.1, 0, 0, 0], [0.05, 0, 0, 0]]), torch.full((2,), 0.5)
    return Then(layer, function)


def points(count=300):
    x = torch.randn(count, 4)
    return x, (x[:, 0] > 0).long()


def robust_run(model, data, out="run", evaluations=64, resume=False, **settings):
    config = RobustConfig(evaluations=evaluations, test_attack_steps=2, **settings)
    return train_robust(config, out, model=model, data=data, resume=resume, progress=False)


def gan_run(generator, critic, data, evaluations=64, resume=False):
    parts = {"generator": generator, "critic": critic, "data": data}
    return train_gan(GanConfig(evaluations=evaluations), "run", resume=resume, progress=False, **parts)


def mlp(inputs, outputs, *ending):
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs), *ending)


@pytest.mark.parametrize("name", [*PROBABILITIES, *LOGITS])
def test_one_rule_tells_probabilities_from_logits(name, monkeypatch):
    model, (x, y), are_probabilities = small((PROBABILITIES | LOGITS)[name]), points(), name in PROBABILITIES
    outputs = model(x).flatten()
    loss = binary_cross_entropy if are_probabilities else binary_cross_entropy_with_logits
    with torch.no_grad():
        found = AdversarialGame(model, 0).losses((x, y))["classifier"]
    torch.testing.assert_close(found, loss(outputs, y.float(), reduction="none"))
    assert audit(model, (x, (outputs > 0.5 * are_probabilities).long()), 0).clean == 1

    seen = []
    monkeypatch.setattr(_user_networks, "logits_of", lambda p: seen.append(1) or p.logit(1e-6))
    gan_run(mlp(3, 4), model, (x,))
    assert bool(seen) == are_probabilities


class ProbabilitiesInUse(nn.Linear):
    def forward(self, x):
        return super().forward(x) if self.training else super().forward(x).sigmoid()


def test_a_network_that_returns_probabilities_only_in_eval_mode():
    data = points()
    metrics = robust_run(ProbabilitiesInUse(4, 1), data, evaluations=30_000, epsilon=0.01)
    assert metrics["clean_accuracy"] == audit("run", data, network=ProbabilitiesInUse(4, 1)).clean > 0.9


def test_a_compiled_network_shows_its_sigmoid():
    model, (x, y) = small(PROBABILITIES["a mean"]), points()
    game = AdversarialGame(torch.compile(model, backend="aot_eager"), 0)
    expected = binary_cross_entropy(model(x), y.float(), reduction="none")
    torch.testing.assert_close(game.losses((x, y))["classifier"], expected)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_squeezed_batch_of_one(outputs):
    model, (x, y) = Then(nn.Linear(4, outputs), torch.squeeze), points()
    assert robust_run(model, (x, y), audit_samples=1)["audit"]["samples"] == 1
    assert AdversarialGame(model, 0.1).losses((x[:1], y[:1]))["classifier"].shape == (1,)


@pytest.mark.parametrize(("pack", "kind"), [(lambda z: (z, z), "tuple"), (lambda z: {"out": z}, "dict")])
def test_several_outputs_get_one_message(pack, kind):
    model, data = Then(nn.Linear(4, 2), pack), points()
    for use in (
        AdversarialGame(model, 0.1).losses,
        lambda data: audit(model, data, 0.1),
        lambda data: robust_run(model, data),
    ):
        with pytest.raises(ValueError, match=f"returns a {kind}. Let its forward return one tensor"):
            use(data)


def test_an_output_with_the_attribute_logits_serves_everywhere():
    linear, data, output = nn.Linear(4, 2), points(), collections.namedtuple("Output", "logits hidden")
    model = Then(linear, lambda z: output(z, None))
    assert torch.equal(*(AdversarialGame(each, 0).losses(data)["classifier"] for each in (model, linear)))
    assert "robust_accuracy" in robust_run(model, data) and audit(model, data, 0.1) == audit(linear, data, 0.1)


def fail(*_, **__):
    raise RuntimeError("no such score")


def test_a_failed_audit_costs_a_run_nothing_else(monkeypatch):
    monkeypatch.setattr(_scorer, "audited", fail)
    model, (x, y) = nn.Linear(4, 2), points()
    with pytest.warns(RuntimeWarning, match="without its audit.*no such score"):
        metrics = robust_run(model, (x, y))
    assert metrics == json.loads(Path("run/metrics.json").read_text()) and "robust_accuracy" not in metrics
    assert "clean_accuracy" in metrics and list(metrics["failed"]) == ["audit"]
    assert torch.equal(load_model("run", nn.Linear(4, 2))(x), model(x))


def test_a_gans_failed_scores_cost_it_neither_its_training_nor_its_pictures(monkeypatch):
    monkeypatch.setattr(_task.Scorer, "__call__", fail)
    with pytest.warns(RuntimeWarning, match="no such score"):
        assert cli.main(["train", "gan", "--evaluations", "3200", "--hidden", "8", "--out", "run"]) == 1
    assert json.loads(Path("run/metrics.json").read_text())["sample_evaluations"] >= 3200
    assert Path("run/nearest.png").exists() and sample("run", 2).isfinite().all()


def compiled(network, where):
    if where == "a layer":
        network[0] = torch.compile(network[0], backend="eager")
    return torch.compile(network, backend="eager") if where == "whole" else network


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which torch.compile itself reads
@pytest.mark.parametrize(("trained", "loaded"), [("whole", "none"), ("none", "whole"), ("a layer", "whole")])
def test_a_run_opens_whether_or_not_its_networks_are_compiled(trained, loaded):
    (x, y), noise = points(), torch.randn(5, 3)
    generator, model = compiled(mlp(3, 4), trained), compiled(mlp(4, 2, nn.BatchNorm1d(2)), trained)
    gan_run(generator, compiled(mlp(4, 1), trained), (x,))
    robust_run(model, (x, y), "robust")
    assert torch.equal(load_model("run", compiled(mlp(3, 4), loaded))(noise), generator(noise))
    assert torch.equal(load_model("robust", compiled(mlp(4, 2, nn.BatchNorm1d(2)), loaded))(x), model.eval()(x))
    assert gan_run(compiled(mlp(3, 4), loaded), compiled(mlp(4, 1), loaded), (x,), 640, resume=True)["steps"] > 5


@pytest.mark.parametrize("ending", [nn.Tanh(), nn.Sigmoid()], ids=str)
def test_vectors_are_scaled_into_the_generators_range(ending):
    centre, spread = torch.tensor([50, -0.3]), torch.tensor([5, 0.01])
    gan_run(mlp(4, 2, ending), mlp(2, 1), (centre + spread * torch.randn(500, 2),), 40_000)
    samples = (sample("run", 1000, network=mlp(4, 2, ending)) - centre) / spread
    assert samples.mean(0).abs().max() < 0.4 and (samples.std(0) - 1).abs().max() < 0.4


def test_normalised_pictures_are_scaled_into_the_generators_range():
    critic, seen = own.critic(), []
    critic.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    gan_run(own.generator().append(nn.Tanh()), critic, own.Digits())
    assert [float(torch.cat(seen).min()), float(torch.cat(seen).max())] == pytest.approx([-1, 1], abs=0.02)


def exported(model, x, **options):
    torch.export.save(torch.export.export(model, (x[:8],), **options), "model.pt2")
    return "model.pt2"


@pytest.mark.parametrize(
    "batch",
    [torch.export.Dim("n", max=32), torch.export.Dim("n", min=6, max=9), 4 * torch.export.Dim("n", min=2, max=5)],
    ids=["at most", "between", "a multiple"],
)
def test_an_export_for_some_sizes_of_batch(batch):
    model, x, y = by_nearest_centre(11)
    expected = audit(model, (x, y), 0.21, steps=3).robust
    assert 0 < audit(exported(model, x, dynamic_shapes=({0: batch},)), (x, y), 0.21, steps=3).robust == expected < 1


@pytest.mark.parametrize("layer", [nn.Dropout(0.3), nn.BatchNorm1d(3), nn.AlphaDropout(0.3)], ids=str)
def test_an_export_in_training_mode_is_refused(layer):
    model, x, y = by_nearest_centre(3)
    with pytest.raises(ValueError, match="exported in training mode"):
        audit(exported(model.append(layer).train(), x), (x, y), 0)
    assert audit(exported(model.eval(), x), (x, y), 0).clean == 1


@pytest.mark.parametrize("place", ["inputs", "data/constants/opaque_obj_0", "data/weights/model.pt"])
def test_an_export_is_opened_without_unpickling_anything_but_tensors(place):
    model, x, y = by_nearest_centre(3)
    torch.save(((fractions.Fraction(1, 3),), {}), harmless := io.BytesIO())
    with zipfile.ZipFile(exported(model, x)) as plain, zipfile.ZipFile("other.pt2", "w") as other:
        members = {name: plain.read(name) for name in plain.namelist()}
        members[next((name for name in members if place in name), f"model/{place}")] = harmless.getvalue()
        for name, content in members.items():
            other.writestr(name, content)
    found = []
    sys.addaudithook(lambda event, args: found.append(args[0]) if event == "pickle.find_class" else None)
    with pytest.raises(ValueError, match="pickled objects"):
        audit("other.pt2", (x, y), 0)
    assert "fractions" not in found


@pytest.mark.parametrize("name", ["generator.pt2", "generator.onnx"])
def test_an_export_in_place_of_a_run_is_named(name):
    Path(name).write_bytes(b"")
    with pytest.raises(CheckpointError, match=r"is an exported model.*run's folder"):
        sample(name)
