"""One run of the trainer, and its accuracies."""

import tempfile
import time

import torch
from torch import nn

from benchmarks.common import REPORTED_SEEDS
from benchmarks.robust.data import data_of, path_of, tensors_of
from torch_vrhalpern import NonFiniteError
from torch_vrhalpern.recipes import OptimizerConfig, RobustConfig, audit, load_model, pgd, train_robust
from torch_vrhalpern.recipes._audit.autoattack import autoattacked
from torch_vrhalpern.recipes._run import plots
from torch_vrhalpern.recipes._run.saved import SavedRun

PRETRAINED = "timm/resnet18.a1_in1k"


def with_batch_norm():
    def block(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()

    return nn.Sequential(
        *block(3, 24), *block(24, 48), *block(48, 96), nn.Flatten(), nn.Dropout(0.1), nn.Linear(1536, 10)
    )


def _share_right(model, attacked, pictures, labels):
    with torch.no_grad():
        return float(((model(attacked).argmax(1) == labels) & (model(pictures).argmax(1) == labels)).double().mean())


def _scores(model, data, epsilon, seed, count, autoattacked_count):
    """Tuning looks at the last test pictures, under PGD. The report audits the first."""
    test, labels = data_of(data).test, data_of(data).test_labels
    rows = slice(count) if seed in REPORTED_SEEDS else slice(-count, None)
    pictures, labels = test[rows], labels[rows]
    if seed not in REPORTED_SEEDS:
        attacked = torch.cat([pgd(model, *piece, epsilon) for piece in zip(pictures.split(250), labels.split(250))])
        clean, robust = (_share_right(model, each, pictures, labels) for each in (pictures, attacked))
        return {"clean": clean, "robust": robust}
    report = audit(model, (pictures, labels), epsilon, count=count)
    scores = {"clean": report.clean, "robust": report.robust, "warnings": report.warnings}
    if autoattacked_count:
        few = pictures[:autoattacked_count], labels[:autoattacked_count]
        reference = _share_right(model, autoattacked(model, *few, epsilon, "linf", classes=10), *few)
        scores["confirmed"] = [audit(model, few, epsilon).robust, reference]
    return scores


def trial(data, seed, first=None, network=None, from_file=False, count=2000, confirm=0, optimizer=None, **settings):
    """Only a run `from_file` spends time on reading the pictures and on its own audit, as a user's does."""
    rates = {key: settings.pop(key) for key in ("lr", "weight_decay") if key in settings}
    config = RobustConfig(seed=seed, optimizer=OptimizerConfig(optimizer, **rates), **settings)
    given = {"data": path_of(data)}
    if not from_file:
        config.audit_samples = 2
        given = {"data": tensors_of(data, first), "test_data": tensors_of(data, 64)}
    torch.manual_seed(seed)
    model = {None: None, "batch norm": with_batch_norm(), "pretrained": PRETRAINED}[network]
    with tempfile.TemporaryDirectory() as out:
        start = time.monotonic()
        try:
            metrics = train_robust(config, out, model=model, progress=False, **given)
        except NonFiniteError:
            return {"clean": 0.0, "robust": 0.0}
        facts = {"seconds": time.monotonic() - start, "epochs": metrics["epochs"], "watch": metrics.get("watch")}
        logged = plots.logged(out)
        facts["curves"] = {tag: logged(f"robustness/{tag}")[1] for tag in CURVES}
        return facts | _scores(load_model(out, model), data, SavedRun(out).settings["epsilon"], seed, count, confirm)


CURVES = (
    "held_out_robust",
    "held_out_robust_loss",
    "training_robust",
    "training_robust_loss",
    "training_under_own_attack",
    "anchor_pull",
    "attack_steps",
)
