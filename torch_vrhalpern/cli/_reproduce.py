"""`vrhalpern reproduce`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..recipes import _config_file
from ..recipes.reproduce._config import ReproduceConfig
from ..recipes.reproduce._figure import PAPER_EPOCHS, reproduce
from ._folders import closing_lines, default_folder


def run_reproduce(file: Path | None, settings: Sequence[str], out: Path | None, full: bool, overwrite: bool) -> None:
    config = _config_file.load(ReproduceConfig, [file] if file else [], settings)
    if full:
        lengths: Any = {key: getattr(config, key) or epochs for key, epochs in PAPER_EPOCHS.items()}
        config = dataclasses.replace(config, **lengths)
    folder = out or default_folder("reproduce", overwrite)
    for panel, methods in reproduce(config, folder, overwrite).items():
        print(f"\n{panel}: final residuals")
        for label, curve in methods.items():
            print(f"  {label:<24}{curve[-1][1]:<10.4g} after {curve[-1][0]:,.0f} epochs")
    print(closing_lines(folder))
