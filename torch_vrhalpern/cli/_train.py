"""`vrhalpern train`."""

import argparse
import contextlib
import os
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

from .._runtime import ranks
from .._runtime.words import counted
from ..recipes import train_gan, train_robust
from ..recipes._audit.words import summary_of
from ..recipes._run import config_file
from ..recipes._run.own_files import CONFIG
from . import _scores, _user_networks
from ._folders import closing_lines, default_folder
from ._settings import CONFIGS


@contextlib.contextmanager
def _torchrun_group() -> Iterator[None]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or dist.is_initialized():
        yield
        return
    dist.init_process_group()  # gloo for CPU tensors, and the device's own backend for others
    try:
        yield
    finally:
        dist.destroy_process_group()


def _summary(config: Any, metrics: dict[str, Any]) -> str:
    residual = "" if metrics["residual"] is None else f", to a residual of {metrics['residual']:.3g}"
    lines = [
        f"\nTrained for {counted(metrics['steps'], 'step')}, {counted(metrics['epochs'], 'epoch')} and "
        f"{metrics['sample_evaluations']:,} evaluations{residual}."
    ]
    if "averaged" in metrics:
        return "\n".join([*lines, _scores.gan_table(metrics)])
    lines.append(_scores.table({"": {key: metrics[key] for key in metrics if key.endswith(("accuracy", "objective"))}}))
    if "groups" in metrics:
        lines.append(_scores.group_table(metrics))
    if "robust_accuracy" in metrics:
        if metrics["audit"]["samples"] < metrics["test_samples"]:
            lines.append(
                f"The clean accuracy is of all {metrics['test_samples']:,} test samples, and the audit of fewer."
            )
        lines += ["", summary_of(metrics["audit"])]
    if "mixture" in metrics:
        lines.append(f"The groups' weights are {' '.join(f'{weight:.3g}' for weight in metrics['mixture'])}.")
    if metrics.get("converged") is False:
        lines.append(f"The run did not reach tol={config.tol:g}. Resume it with more --evaluations, or raise --tol.")
    return "\n".join(lines)


def run(args: argparse.Namespace) -> int:
    with _torchrun_group():
        folder = ranks.from_first(args.out or default_folder(args.recipe, args.resume or args.overwrite))
        saved = folder / CONFIG if args.resume and (folder / CONFIG).exists() else None
        dataset = _user_networks.typed_dataset(args, CONFIGS[args.recipe])
        config = config_file.load(CONFIGS[args.recipe], [args.config] if args.config else [], args.settings, run=saved)
        if ranks.rank() == 0:
            start = "Resuming" if saved else "Nothing to resume; starting" if args.resume else "Starting"
            print(f"{start} the {args.recipe} run in {folder}.", flush=True)
        trainer: Any = train_gan if args.recipe == "gan" else train_robust
        arguments = _user_networks.trainers_arguments(args, config, dataset)
        metrics = trainer(config, folder, resume=args.resume, overwrite=args.overwrite, **arguments)
        if ranks.rank() == 0:
            print(
                _summary(config_file.load(type(config), [], run=folder / CONFIG), metrics),
                closing_lines(folder),
                sep="\n",
            )
        return _scores.MISSED_TOLERANCE if metrics.get("converged") is False else int("failed" in metrics)
