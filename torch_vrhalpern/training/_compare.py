"""compare(): several optimizers on one game, at equal cost."""

import csv
import io
import logging
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import DataLoader

from .._runtime import checks, ranks
from .._runtime.replay import seeded
from ..game import GameModule, _source
from ..optim import NonFiniteError
from . import _checkpoint, _folder
from ._curves.logger import TensorBoardLogger
from ._fit import fit
from ._history import Measurement
from ._main_loop import FitResult
from ._single_step import Stepper
from ._study import Study

Build = Callable[[list[dict[str, Any]]], Optimizer | Sequence[Optimizer]]
_POINTS = 300  # on a curve, at most
_FILES = ("residuals.csv", "residuals.png")


def compare(
    game: Callable[[], GameModule],
    loader: DataLoader,
    optimizers: Mapping[str, Build],
    *,
    passes: float = 300,
    seeds: int | Sequence[int] = 3,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Study:
    """Give each optimizer a fresh game from the same seeds, and the same number of evaluations.

    All are measured alike, by |u - J(u - F(u))| on all the data, after each pass or at 300 points of a longer run.
    That counts toward neither their passes nor their seconds. A run that diverges keeps its curve up to there.

    Args:
        game: the game's class, or any function without arguments that returns a new game.
        optimizers: by name, a function from `game.param_groups()` to an optimizer, such as the class `VRHalpern`.
        passes: the budget of each run, in evaluations of single F_i over the number of samples.
        seeds: how many, or which. They seed the global generators, and so the game's start and the loader's order.
        out: a folder for a TensorBoard run of each optimizer and seed, residuals.csv, and residuals.png.
        overwrite: replace an earlier study in `out`.
        progress: show a progress bar.
    """
    from tqdm.auto import tqdm

    checks.positive("passes", passes, 300)
    if not isinstance(seeds, Sequence):
        checks.count("seeds", seeds)
        seeds = range(seeds)
    _check(game, loader, optimizers, seeds)
    folder = None if out is None or ranks.rank() else _claimed(_folder.local(out), overwrite)
    jobs = [(name, seed) for seed in seeds for name in optimizers]
    study = Study({name: {} for name in optimizers})
    for name, seed in tqdm(jobs, unit=" runs", disable=not progress or ranks.rank() > 0, dynamic_ncols=True):
        study.histories[name][seed] = _history(game, loader, name, optimizers[name], passes, seed)
    if folder is not None:
        _write(study, folder, _source.full_source(loader).num_samples)
    return study


def _check(game: Any, loader: DataLoader, optimizers: Any, seeds: Sequence[int]) -> None:
    """Build everything once, so that a mistake shows before the first run."""
    if isinstance(game, GameModule) or not callable(game):
        raise TypeError("compare() needs a new game for each run. Pass its class, or a function that makes one.")
    if not isinstance(optimizers, Mapping) or not optimizers or not all(map(callable, optimizers.values())):
        raise TypeError(
            'optimizers maps names to functions of the groups, as in {"ours": VRHalpern}. Pass such a dict.'
        )
    if not seeds:
        raise ValueError("seeds is empty. Pass a number, such as seeds=3.")
    _source.full_source(loader)
    with seeded(0):
        first = game()
        if not isinstance(first, GameModule) or set(first.parameters()) & set(game().parameters()):
            raise TypeError("Each call of `game` must return a new GameModule, with new parameters. Build them in it.")
        for build in optimizers.values():
            _stepper(first, build(first.param_groups()), loader)


def _stepper(game: GameModule, optimizer: Optimizer | Sequence[Optimizer], loader: DataLoader) -> Stepper:
    return Stepper(game, optimizer if isinstance(optimizer, Sequence) else [optimizer], loader, None, None)


def _history(
    make_game: Callable[[], GameModule], loader: DataLoader, name: str, build: Build, passes: float, seed: int
) -> list[Measurement]:
    with seeded(seed):
        game = make_game()
        with seeded(seed, game.parameters()):  # building an optimizer may draw, and must not change the batches
            optimizer = build(game.param_groups())
    gauge, history, spacing = _stepper(game, optimizer, loader), list[Measurement](), max(1.0, passes / _POINTS)

    def measure(result: FitResult) -> None:
        if result.passes // spacing > history[-1].passes // spacing or result.passes >= passes:
            history.append(Measurement(result.steps, result.passes, result.seconds, gauge.measure() or 0.0))

    with seeded(seed + 2**32, game.parameters()):
        history.append(Measurement(0, 0.0, 0.0, gauge.measure() or 0.0))
        try:
            fit(
                game,
                optimizer,
                loader,
                passes=passes,
                residual_every=0,
                on_report=measure,
                report_every=1,
                progress=False,
            )
        except NonFiniteError:
            history.append(history[-1]._replace(residual=math.inf))
            message = "%r diverged after %.0f passes, with seed %d. Lower its lr."
            logging.getLogger("torch_vrhalpern").warning(message, name, history[-1].passes, seed)
    return history


def _claimed(folder: Path, overwrite: bool) -> Path:
    _folder.make(folder)
    if not overwrite and (_earlier(folder) or any((folder / name).exists() for name in _FILES)):
        raise FileExistsError(f"{folder} already holds a study. Choose another folder, or pass overwrite=True.")
    return folder


def _earlier(folder: Path) -> list[Path]:
    return list(folder.glob(f"*/seed-*/{_folder.RUNS_EVENTS}-*"))


def _write(study: Study, folder: Path, num_samples: int) -> None:
    for path in _earlier(folder):
        path.unlink()
    text = io.StringIO()
    rows, taken = csv.writer(text), set()
    rows.writerow(["optimizer", "seed", *Measurement._fields])
    for name, runs in study.histories.items():
        stem = re.sub(r"[^\w=+ -]", "_", str(name)).strip() or "_"
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        for seed, history in runs.items():
            rows.writerows([name, seed, *point] for point in history)
            with TensorBoardLogger(folder / stem / f"seed-{seed}") as logger:
                for point in history:
                    logger.exact_residual(point.residual, point.step, point.passes, round(point.passes * num_samples))
    _checkpoint.write_file(folder / _FILES[0], text.getvalue().encode())
    study.plot(folder / _FILES[1])
