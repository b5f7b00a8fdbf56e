"""`vrhalpern evaluate`."""

import argparse
import json
import sys
from typing import Any

from .._files.data_settings import DATA_SETTINGS, DataSettings
from ..recipes import GanConfig
from ..recipes._run import config_file
from ..recipes._saved import evaluation
from ..recipes._saved.run import SavedRun
from ..recipes.gan.pictures._pretrained import Features
from . import _scores


def run(args: argparse.Namespace) -> int:
    settings = config_file.overrides_in(DataSettings, args.settings, DATA_SETTINGS)
    saved, account = SavedRun(args.run), sys.stderr if args.json else sys.stdout
    attack, is_gan = (args.epsilon or [], args.norm, args.steps, args.autoattack), isinstance(saved.config, GanConfig)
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
        from ..recipes._saved.tables import score_table

        scores = score_table(saved, args.data, settings)
    else:
        features = Features(args.features, args.feature_size) if args.features else None
        data = evaluation.data_to_score(saved, args.data, settings, progress=True)
        print(data, file=account, flush=True)
        if is_gan:
            scores = evaluation.score_generator(saved, data, features, args.count)
        else:
            scores = evaluation.score_classifier(saved, data, *attack, args.count)
    text = _scores.gan_table(scores) if "averaged" in scores else _accuracies(scores)
    print(json.dumps(scores, indent=1) if args.json else f"\n{text}")
    return 0


def _accuracies(scores: dict[str, Any]) -> str:
    rows = {name: value for name, value in scores.items() if name.endswith("accuracy")}
    unit = " standard deviations" if scores.get("relative_epsilon") else ""
    for each in scores["attacks"]:
        rows["robust_accuracy, {attack} at {norm} {epsilon:.4g}".format(**each) + unit] = each["robust_accuracy"]
    return _scores.table({f"on {scores['samples']:,} samples": rows})
