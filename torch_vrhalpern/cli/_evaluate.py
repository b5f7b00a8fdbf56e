"""`vrhalpern evaluate`."""

import argparse
import json
import sys
from typing import Any

from ..recipes import audit
from ..recipes._commands import evaluation
from ..recipes._commands.sampling import generator_of
from ..recipes._data.data_settings import DATA_SETTINGS, DataSettings
from ..recipes._data.units import PLAIN
from ..recipes._run import config_file, import_by_name
from ..recipes._run.devices import usable_device
from ..recipes._run.saved import SavedRun
from ..recipes.gan.pictures._pretrained import Features
from ..recipes.robust._classifier import classifier_of
from . import _scores, _user_networks


def run(args: argparse.Namespace) -> int:
    settings = config_file.overrides_in(DataSettings, args.settings, DATA_SETTINGS)
    if args.run.suffix.lower() == ".pt2":
        return _audit_file(args, settings)
    saved, account = SavedRun(args.run), sys.stderr if args.json else sys.stdout
    attack, is_gan = (args.epsilon or [], args.norm, args.steps, args.autoattack), saved.recipe == "gan"
    if is_gan and (any(attack) or (args.count and not args.features)):
        raise ValueError(
            f"{args.run} holds a GAN. Attacks are for classifiers, as is --count without --features. Leave them out."
        )
    if args.features and (not is_gan or saved.is_table):
        raise ValueError(f"--features is for a GAN on images, and {args.run} holds none. Leave it out.")
    if args.feature_size is not None and not args.features:
        raise ValueError("--feature_size is for a pretrained network. Name one with --features.")
    print(saved, file=account)
    if saved.is_table:
        from ..recipes.tables._saved import score_table

        scores = score_table(saved, args.data, settings)
    else:
        device = usable_device(args.device)
        model: Any = generator_of(saved, args.network, units=PLAIN) if is_gan else classifier_of(saved, args.network)
        features = Features(args.features, args.feature_size, device) if args.features else None
        if import_by_name.is_function(args.data or ""):
            data = evaluation.dataset_to_score(
                saved, *_user_networks.training_and_test(args.data, saved.settings["seed"]), args.count
            )
        else:
            data = evaluation.data_to_score(saved, args.data, settings, progress=True)
        print(data, file=account, flush=True)
        if is_gan:
            scores = evaluation.score_generator(
                model.to(device), data, features, args.count, saved.settings["features"]
            )
        else:
            scores = evaluation.score_classifier(saved, model.to(device), data, *attack, args.count)
    text = _scores.gan_table(scores) if "averaged" in scores else _accuracies(scores)
    print(json.dumps(scores, indent=1) if args.json else f"\n{text}")
    return 0


def _audit_file(args: argparse.Namespace, settings: dict[str, Any]) -> int:
    options: dict[str, Any] = {"norm": args.norm, "autoattack": args.autoattack, "device": args.device, **settings}
    options |= {name: getattr(args, name) for name in ("steps", "count") if getattr(args, name) is not None}
    reports = [
        audit(args.run, _user_networks.test_data(args.data), epsilon, **options) for epsilon in args.epsilon or [None]
    ]
    print(json.dumps([each.as_dict() for each in reports], indent=1) if args.json else "\n\n".join(map(str, reports)))
    return 0


def _accuracies(scores: dict[str, Any]) -> str:
    rows = {name: value for name, value in scores.items() if name.endswith("accuracy")}
    unit = " standard deviations" if scores.get("relative_epsilon") else ""
    for each in scores["attacks"]:
        rows["robust_accuracy, {attack} at {norm} {epsilon:.4g}".format(**each) + unit] = each["robust_accuracy"]
    warnings = dict.fromkeys(f"Warning: {warning}" for each in scores["attacks"] for warning in each["warnings"])
    return "\n".join([_scores.table({f"on {scores['samples']:,} samples": rows}), *warnings])
