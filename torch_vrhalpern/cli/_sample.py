"""`vrhalpern sample`."""

from pathlib import Path

from ..recipes import sample
from ..recipes.gan._samples import save_samples


def draw(run: Path, out: Path, count: int, seed: int, averaged: bool, overwrite: bool) -> None:
    save_samples(sample(run, count, seed=seed, averaged=averaged), out, overwrite)
    print(f"Wrote {count} samples to {out}.")
