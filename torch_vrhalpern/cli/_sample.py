"""`vrhalpern sample`."""

import argparse
import io
import math
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks
from ..recipes._commands.sampling import check_noise, class_condition, generator_of, inputs_for
from ..recipes._data.units import PLAIN
from ..recipes._run import plots
from ..recipes._run.saved import SavedRun
from ..recipes.gan.pictures._generator import Generator
from ..recipes.gan.pictures._sample_table import sample_table
from ..recipes.gan.pictures._task import picture_by_class, picture_of
from ..training._checkpoint import write_file
from ._folders import check_free
from ._parser import DEFAULT_SAMPLES

_MOST_IN_A_PICTURE, _MOST_FILES, _MOST_CELLS = 10_000, 1_000_000, 25_000_000


def run(args: argparse.Namespace) -> int:
    saved = SavedRun(args.run)
    saved.check_may_leave(args.protect == "true", args.averaged)
    check_noise(saved, args.truncation, args.interpolate)
    if args.out is DEFAULT_SAMPLES and args.interpolate and len(saved.shape) == 3:
        args.out = args.out.with_suffix(".gif")
    if args.out is DEFAULT_SAMPLES and saved.is_table:
        args.out = args.out.with_suffix(".csv")
    ending = "" if args.out.is_dir() else args.out.suffix.lower()
    if ending:
        check_free([args.out], args.overwrite)
    print(saved, flush=True)
    (_write_table if saved.is_table else _write_samples)(args, saved, ending)
    print(f"Wrote {args.count:,} samples to {args.out}.")
    return 0


def _write_table(args: argparse.Namespace, saved: SavedRun, ending: str) -> None:
    from ..recipes.tables._generator.drawing import draw_rows
    from ..recipes.tables._reading.writing import MOST_ROWS_IN_A_WORKBOOK
    from ..recipes.tables._saved import ENDINGS, row_model_of, write_rows

    checks.one_of("The file's ending", ending, ENDINGS)
    if ending == ".xlsx":
        checks.at_most("count", args.count, MOST_ROWS_IN_A_WORKBOOK)
    model = row_model_of(saved, args.averaged is not False)
    where = class_condition(saved, args.label) | _conditions(args.where or [], model.schema.names)
    rows = draw_rows(model, args.count, args.seed, where)
    write_file(args.out, lambda file: write_rows(file, ending, model, rows, args.seed))


def _conditions(entries: list[str], names: list[str]) -> dict[str, str]:
    """From COLUMN=VALUE, where both may hold an equals sign."""
    where: dict[str, str] = {}
    for entry in entries:
        name = max((name for name in names if entry.startswith(f"{name}=")), key=len, default=entry.partition("=")[0])
        if name == entry or name in where:
            raise ValueError(f"--where has {entry!r}. Give each column once, as COLUMN=VALUE.")
        where[name] = entry[len(name) + 1 :]
    return where


def _write_samples(args: argparse.Namespace, saved: SavedRun, ending: str) -> None:
    if ending:
        checks.one_of("The file's ending", ending, (".png", ".gif", ".npy", ".csv"))
    if args.where:
        raise ValueError("--where is for a GAN that has learned a table. Try --class.")
    generator = generator_of(
        saved, args.network, args.averaged, units=PLAIN if ending in ("", ".png", ".gif") else None
    )
    is_images = len(generator.sample_shape) == 3
    if ending in ("", ".gif") and not is_images:
        raise ValueError("These samples are not images, so they make no pictures. Write a .csv or .npy file.")
    limits = {"": _MOST_FILES, ".csv": _MOST_CELLS // (len(saved.columns) or math.prod(generator.sample_shape))}
    if ending in limits or (ending in (".png", ".gif") and is_images):
        checks.at_most("count", args.count, limits.get(ending, _MOST_IN_A_PICTURE))
    inputs = inputs_for(generator, saved, args.count, args.seed, args.label, args.truncation, args.interpolate)
    if ending == ".png" and is_images and generator.conditional and args.label is None and not args.interpolate:
        write_file(
            args.out, plots.png(picture_by_class(generator, saved.class_names, args.count, args.seed, args.truncation))
        )
    elif ending:
        write_file(args.out, _content(ending, torch.cat(list(generator.pieces(inputs))), inputs, saved))
    else:
        _write_pictures(args.out, generator, inputs, saved.class_names, args.overwrite)


def _content(ending: str, samples: Tensor, inputs: list[Tensor], saved: SavedRun) -> bytes:
    if ending == ".png":
        return plots.png(picture_of(samples))
    if ending == ".gif":
        return plots.gif(samples)
    if ending == ".csv":
        labels = [saved.class_names[label] for label in inputs[1].tolist()] if len(inputs) > 1 else None
        return sample_table(samples, saved.columns, saved.settings["label"] or "class", labels)
    np.save(file := io.BytesIO(), samples.numpy())
    return file.getvalue()


def _write_pictures(
    folder: Path, generator: Generator, inputs: list[Tensor], names: list[str], overwrite: bool
) -> None:
    """A conditional GAN's are named with their classes, in as far as those are safe in a file's name."""
    safe = [re.sub(r"[^\w-]+", "_", name)[:40] for name in names]
    safe = safe if len(set(map(str.casefold, safe))) == len(safe) else [f"{n}-{name}" for n, name in enumerate(safe)]
    classes = [f"-{safe[label]}" for label in inputs[1].tolist()] if len(inputs) > 1 else [""] * len(inputs[0])
    paths = [folder / f"{number:06}{label}.png" for number, label in enumerate(classes)]
    check_free(paths, overwrite)
    for path, image in zip(paths, (image for piece in generator.pieces(inputs) for image in piece)):
        write_file(path, plots.png(plots.as_colours(image)))
