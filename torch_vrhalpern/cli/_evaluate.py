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
from . import _scores


def run(args: argparse.Namespace) -> int:
    settings = config_file.overrides_in(DataSettings, args.settings, DATA_SETTINGS)
    saved, account = SavedRun(args.run), sys.stderr if args.json else sys.stdout
    attack = args.epsilon or [], args.norm, args.steps, args.autoattack, args.count
    if isinstance(saved.config, GanConfig) and any(attack):
        raise ValueError(f"{args.run} holds a GAN, and attacks and --count are for classifiers. Leave those flags out.")
    print(saved, file=account)
    if saved.is_table:
        from ..recipes._saved.tables import score_table

        scores = score_table(saved, args.data, settings)
    else:
        data = evaluation.data_to_score(saved, args.data, settings, progress=True)
        print(data, file=account, flush=True)
        is_gan = isinstance(saved.config, GanConfig)
        scores = (
            evaluation.score_generator(saved, data) if is_gan else evaluation.score_classifier(saved, data, *attack)
        )
    text = _scores.gan_table(scores) if "averaged" in scores else _accuracies(scores)
    print(json.dumps(scores, indent=1) if args.json else f"\n{text}")
    return 0


def _accuracies(scores: dict[str, Any]) -> str:
    rows = {name: value for name, value in scores.items() if name.endswith("accuracy")}
    unit = " standard deviations" if scores.get("relative_epsilon") else ""
    for each in scores["attacks"]:
        rows["robust_accuracy, {attack} at {norm} {epsilon:.4g}".format(**each) + unit] = each["robust_accuracy"]
    return _scores.table({f"on {scores['samples']:,} samples": rows})
