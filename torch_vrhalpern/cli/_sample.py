"""`vrhalpern sample`."""

from pathlib import Path

import numpy as np

from .._runtime import checks
from ..recipes import _pictures
from ..recipes._data import in_units
from ..recipes._saved_run import SavedRun
from ..recipes.gan._samples import draw, picture_of

_MOST_IN_A_PICTURE = 10_000


def write_samples(run: Path, out: Path, count: int, seed: int, averaged: bool, overwrite: bool) -> None:
    ending = out.suffix.lower()
    checks.one_of("The file's ending", ending, (".png", ".npy"))
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} exists. Choose another name, or pass --overwrite.")
    saved = SavedRun(run)
    print(saved, flush=True)
    if ending == ".png" and len(saved.metadata.get("shape", ())) == 3:
        checks.at_most("count, for one picture,", count, _MOST_IN_A_PICTURE)
    samples = draw(saved, count, seed, averaged)
    out.parent.mkdir(parents=True, exist_ok=True)
    if ending == ".png":
        out.write_bytes(_pictures.png(picture_of(samples)))
    else:
        with out.open("wb") as file:
            np.save(file, in_units(samples, saved.units).numpy())
    print(f"Wrote {count} samples to {out}.")
