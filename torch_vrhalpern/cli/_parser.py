"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vrhalpern", description="Min-max training with the Halpern iteration.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    recipes = commands.add_parser("train", help="train a GAN or a robust classifier")
    kinds = recipes.add_subparsers(dest="recipe", required=True)
    for name, about in ("gan", "train a GAN"), ("robust", "train a robust classifier"):
        train = _with_settings(kinds, name, about)
        train.add_argument("--resume", action="store_true", help="continue the run in DIR, with its settings")

    sample = commands.add_parser("sample", help="draw samples from a trained GAN")
    sample.add_argument("run", type=Path, help="the run's folder, or a checkpoint")
    sample.add_argument("--out", type=Path, default=Path("samples.png"), help="a .png or .npy file (samples.png)")
    sample.add_argument("--count", type=int, default=100, help="how many (100)")
    sample.add_argument("--seed", type=int, default=0)
    sample.add_argument("--last", action="store_true", help="use the last weights and not the averaged ones")
    sample.add_argument("--overwrite", action="store_true", help="replace the file")

    limit = "The limit is 25,000,000 entries, and 256 MiB for CSV. The exit status is 3 if tol is not reached."
    solve = commands.add_parser("solve", help="solve a matrix game", epilog=limit)
    solve.add_argument("file", type=Path, help="the payoff matrix, as .csv, .xlsx, .npy or Gambit's .nfg")
    solve.add_argument("--tol", type=float, default=1e-6, help="bounds the duality gap and the residual (1e-6)")
    solve.add_argument("--max-epochs", type=float, help="the budget, in products with the matrix (1e6)")
    solve.add_argument("--minimiser", choices=("columns", "rows"), default="columns", help="who pays (columns)")
    solve.add_argument("--labels", choices=("auto", "none", "rows", "columns", "both"), default="auto")
    solve.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, if the file leaves it open")
    solve.add_argument("--sheet", help="the sheet of a workbook that has several")
    solve.add_argument("--pairs", action="store_true", help="each cell holds both players' payoffs")
    solve.add_argument("--json", action="store_true", help="print the whole solution as JSON")

    reproduce = _with_settings(commands, "reproduce", "draw Figure 1 of the paper")
    reproduce.add_argument("--full", action="store_true", help="run for as long as the paper does")
    return parser


class _HelpWithSettings(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from ._settings import describe_settings

        print(parser.format_help(), describe_settings(self.const), sep="\n")
        parser.exit()


def _with_settings(commands: Any, name: str, about: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=about, add_help=False, allow_abbrev=False)
    parser.add_argument("-h", "--help", action=_HelpWithSettings, nargs=0, const=name, help="show this help")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"the run's folder (a new one, from runs/{name} on)")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    return parser
