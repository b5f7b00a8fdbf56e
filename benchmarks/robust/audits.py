"""`audit` beside the standard AutoAttack, on models that are hard to judge in different ways.

PICTURES=folder python -m benchmarks.robust.audits
"""

import functools
import time
from unittest import mock

import torch
from torch import nn

from benchmarks.common import CACHE, Trials, publish, table
from benchmarks.robust.data import data_of, tensors_of
from torch_vrhalpern.recipes import RobustConfig, audit, load_model, train_robust
from torch_vrhalpern.recipes._audit.autoattack import autoattacked
from torch_vrhalpern.recipes.robust import _recipe

COUNT = 200


class Changed(nn.Module):
    def __init__(self, model, before=None, after=None):
        super().__init__()
        self.model, self.before, self.after = model, before or nn.Identity(), after or nn.Identity()

    def forward(self, pictures):
        return self.after(self.model(self.before(pictures)))


@functools.cache
def without_dense_layer(settings, planned=_recipe._network):
    """The audited networks have no hidden linear layer."""
    network = planned(settings)
    if "dense_layer" in network["arguments"]:
        network["arguments"]["dense_layer"] = False
    return network


def trained(data, **settings):
    folder = CACHE / "audited" / "-".join(map(str, [data, *settings.values()]))
    if not (folder / "metrics.json").exists():
        config = RobustConfig(evaluations=20_000, hidden=64, audit_samples=10, watch=False, **settings)
        with mock.patch.object(_recipe, "_network", without_dense_layer):
            train_robust(config, folder, data=tensors_of(data), progress=False, overwrite=True)
    return load_model(folder)


@functools.cache
def linear():
    from sklearn.linear_model import LogisticRegression

    pictures, labels = tensors_of("fashion-mnist", first=5000)
    fitted = LogisticRegression(C=0.01, max_iter=200).fit(pictures.flatten(1) / 255, labels)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 10))
    model[1].load_state_dict({"weight": torch.tensor(fitted.coef_), "bias": torch.tensor(fitted.intercept_)})
    return model


@torch.no_grad()
def exactly(model, pictures, labels, epsilon):
    """In linf, each wrong class's best picture is a corner of the box."""
    weight, pixels = model[1].weight, pictures.flatten(1)
    is_robust = torch.ones(len(labels), dtype=torch.bool)
    for wrong in range(len(weight)):
        is_robust &= model((pixels + epsilon * (weight[wrong] - weight[labels]).sign()).clamp(0, 1)).argmax(1) == labels
    return float(is_robust.double().mean())


def plain():
    return trained("fashion-mnist", epsilon=0.0)


def robust():
    return trained("fashion-mnist", epsilon=0.1)


def _in_levels(pictures):
    return (pictures * 7).round() / 7


def _in_hidden_levels(pictures):
    """Rounding that the audit cannot see. The gradient is zero."""
    return (pictures * 7 + 0.5).long() / 7 + 0 * pictures


def _with_ripples(pictures):
    """The values hardly change, and the gradient is noise."""
    return pictures + 0.002 * torch.sin(5000 * pictures)


# The model, its data, the norm and epsilon.
MODELS = {
    "Linear": (linear, "fashion-mnist", "linf", 0.03),
    "A plain resnet": (plain, "fashion-mnist", "linf", 0.02),
    "A robust resnet": (robust, "fashion-mnist", "linf", 0.1),
    "The same in l2": (robust, "fashion-mnist", "l2", 1.5),
    "A robust resnet on CIFAR-10": (lambda: trained("cifar10-all.zip"), "cifar10-all.zip", "linf", 8 / 255),
    "Masked: logits times 1,000, and a softmax": (
        lambda: Changed(plain(), after=lambda logits: (1000 * logits).softmax(1)),
        *("fashion-mnist", "linf", 0.04),
    ),
    "Masked: inputs rounded to 8 levels": (lambda: Changed(plain(), _in_levels), "fashion-mnist", "linf", 0.04),
    "Masked: the same by a cast": (lambda: Changed(plain(), _in_hidden_levels), "fashion-mnist", "linf", 0.04),
    "Masked: ripples on the inputs": (lambda: Changed(plain(), _with_ripples), "fashion-mnist", "linf", 0.04),
}


def trial(name, attack, seed=0):
    build, data, norm, epsilon = MODELS[name]
    rows = torch.randperm(len(data_of(data).test_labels), generator=torch.Generator().manual_seed(seed))[:COUNT]
    model, pictures, labels = build().eval(), data_of(data).test[rows], data_of(data).test_labels[rows]
    start = time.process_time()
    if attack == "audit":
        report = audit(model, (pictures, labels), epsilon, norm=norm)
        result = {"clean": report.clean, "robust": report.robust, "warns": bool(report.warnings)}
    else:
        attacked = autoattacked(model, pictures, labels, epsilon, norm, classes=10)
        is_robust = (model(attacked).argmax(1) == labels) & (model(pictures).argmax(1) == labels)
        result = {"robust": float(is_robust.double().mean())}
    result["seconds"] = time.process_time() - start
    return result | ({"exact": exactly(model, pictures, labels, epsilon)} if name == "Linear" else {})


def main():
    trials, rows = Trials("audits", trial), []
    for name, (_, _, norm, epsilon) in MODELS.items():
        ours, reference = (trials.run([{"name": name, "attack": attack}])[0] for attack in ("audit", "autoattack"))
        title = f"{name} (exactly {100 * ours['exact']:.1f})" if "exact" in ours else name
        shares = (f"{100 * share:.1f}" for share in (ours["clean"], ours["robust"], reference["robust"]))
        times = f"{ours['seconds'] / reference['seconds']:.2f}"
        rows.append([title, f"{norm} {epsilon:.3g}", *shares, times, "yes" if ours["warns"] else ""])
    publish("audits", table(["Model", "Epsilon", "Clean", "`audit`", "AutoAttack", "Time over its", "Warns"], rows))


if __name__ == "__main__":
    main()
