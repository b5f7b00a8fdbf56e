"""`vrhalpern reproduce`."""

import argparse
import dataclasses
from typing import Any

from ..recipes._run import config_file
from ..recipes.reproduce._config import ReproduceConfig
from ..recipes.reproduce._figure import PAPER_EPOCHS, reproduce
from ._folders import closing_lines, default_folder


def run(args: argparse.Namespace) -> int:
    config = config_file.load(ReproduceConfig, [args.config] if args.config else [], args.settings)
    if args.full:
        lengths: Any = {key: getattr(config, key) or epochs for key, epochs in PAPER_EPOCHS.items()}
        config = dataclasses.replace(config, **lengths)
    folder = args.out or default_folder("reproduce", args.overwrite)
    for panel, methods in reproduce(config, folder, args.overwrite).items():
        print(f"\n{panel}: final residuals (lower is better)")
        for label, curve in methods.items():
            print(f"  {label:<24}{curve[-1][1]:<10.4g} after {curve[-1][0]:,.0f} epochs")
    print(closing_lines(folder))
    return 0
