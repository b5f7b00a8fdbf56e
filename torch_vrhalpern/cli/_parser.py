"""The commands and their flags."""

import argparse
from fractions import Fraction
from pathlib import Path
from typing import Any

from .. import __version__

DEFAULT_SAMPLES = Path("samples.png")
_RUN = "The run's folder, or a checkpoint in it."
_NETWORK = {
    "gan": "Train your own networks: FILE.py:FUNCTION returns the generator, the critic and the noise's shape.",
    "robust": "Train your own network: FILE.py:FUNCTION returns it. Or name a pretrained one: timm/resnet18.a1_in1k.",
    "again": "For a run of your own network, the same NAME as in training.",
}


def _add_network(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--network", metavar="NAME", help=_NETWORK[purpose])


def _add_protect(parser: argparse.ArgumentParser) -> None:
    about = "With false, also take a model that copies its data, or a table's that was never protected."
    parser.add_argument("--protect", choices=("true", "false"), default="true", type=str.lower, help=about)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="vrhalpern",
        description="Train GANs and robust classifiers, and solve games, with the Halpern iteration.",
        epilog="The exit status is 0 on success, 1 if an input is refused, and 3 if a tolerance is not reached.",
        add_help=False,
    )
    _add_help(parser)
    parser.add_argument("--version", action="version", version=__version__, help="Show the version.")
    commands = parser.add_subparsers(dest="command", required=True)
    for add in _train, _compare, _sample, _evaluate, _audit, _export, _solve, _reproduce:
        add(commands)
    return parser


def _add_help(parser: argparse.ArgumentParser, settings: str | None = None) -> None:
    options: Any = (
        {"action": "help"} if settings is None else {"action": _HelpWithSettings, "nargs": 0, "const": settings}
    )
    parser.add_argument("-h", "--help", help="Show this help.", **options)


class _HelpWithSettings(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from ._settings import describe_settings

        print(parser.format_help(), describe_settings(self.const), sep="\n")
        parser.exit()


def _command(commands: Any, name: str, about: str, settings: str | None = None, **options: Any) -> Any:
    parser = commands.add_parser(
        name, help=about, description=about, add_help=False, allow_abbrev=not settings, **options
    )
    _add_help(parser, settings)
    return parser


def _with_config(commands: Any, name: str, about: str, folder: str) -> argparse.ArgumentParser:
    parser = _command(commands, name, about, settings=name)
    parser.add_argument("--config", type=Path, metavar="FILE", help="Read settings from this YAML file.")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"Write to DIR. By default it is a new runs/{folder}.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the run in DIR.")
    return parser


def _train(commands: Any) -> None:
    kinds = _command(commands, "train", "Train a GAN or a robust classifier.").add_subparsers(
        dest="recipe", required=True
    )
    for name, about in ("gan", "Train a GAN."), ("robust", "Train a robust classifier."):
        parser = _with_config(kinds, name, about, folder=name)
        _add_network(parser, name)
        parser.add_argument("--resume", action="store_true", help="Continue the run in DIR, with its settings.")


def _compare(commands: Any) -> None:
    about = "Train with our optimizer and with Adam at equal cost, and compare the results."
    kinds = _command(commands, "compare", about).add_subparsers(dest="recipe", required=True)
    for name, about in ("gan", "Compare them on a GAN."), ("robust", "Compare them on a robust classifier."):
        parser = _with_config(kinds, name, about, folder=f"compare-{name}")
        _add_network(parser, name)
        parser.add_argument(
            "--adam_lr", "--adam-lr", type=float, help="Give Adam this learning rate, and not our choice."
        )


def _sample(commands: Any) -> None:
    parser = _command(commands, "sample", "Draw samples from a trained GAN.")
    add = parser.add_argument
    add("run", type=Path, help=_RUN)
    add(
        "--out",
        type=Path,
        default=DEFAULT_SAMPLES,
        help="Write one picture (.png), an animation (.gif), an array (.npy), or a table (.csv, and for a GAN on a "
        "table also .tsv, .parquet or .xlsx). A name without an ending is a folder, which gets a file for each "
        "image. The default is samples.png, or for a table samples.csv.",
    )
    _add_network(parser, "again")
    add("--count", type=int, default=100, help="The number of samples. The default is 100.")
    add("--class", dest="label", metavar="NAME", help="Draw only this class. The GAN must be conditional.")
    add("--where", action="append", metavar="COLUMN=VALUE", help="Draw only such rows of a table. It may be repeated.")
    add("--seed", type=int, default=0, help="The seed for the noise. The default is 0.")
    _add_protect(parser)
    add("--truncation", type=float, default=1.0, help="Multiply the noise by this, for more typical samples.")
    add("--interpolate", action="store_true", help="Draw the frames of a smooth walk, by default as samples.gif.")
    weights = parser.add_mutually_exclusive_group().add_argument
    weights("--averaged", action="store_const", const=True, help="Use the average of the weights, better or not.")
    weights("--last", action="store_const", const=False, dest="averaged", help="Use the last weights, better or not.")
    add("--overwrite", action="store_true", help="Replace files that exist.")


def _number(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 0.1 or 8/255") from None


def _evaluate(commands: Any) -> None:
    about = "Score a saved run again, on other data or against other attacks."
    parser = _command(commands, "evaluate", about, settings="evaluate")
    add = parser.add_argument
    add(
        "run",
        type=Path,
        help=f"{_RUN} A .pt2 file is audited.",
    )
    _add_network(parser, "again")
    add("--data", help="Score on this data, and not on the run's own. FILE.py:FUNCTION may return a Dataset.")
    add("--device", default="cpu", help="Run the model on this torch device. The default is cpu.")
    add("--epsilon", type=_number, nargs="+", action="extend", help="Attack a classifier at each of these sizes.")
    add("--norm", choices=("linf", "l2"), help="Measure the attack's size in this norm, and not in the run's.")
    add("--steps", type=int, help="The steps of each gradient attack.")
    add("--autoattack", action="store_true", help="Run AutoAttack too, which is stronger and far slower.")
    add("--count", type=int, help="The number of test samples for a classifier, or of samples for FID (10,000).")
    add("--features", metavar="NETWORK", help="Add FID and KID in this network, such as timm/resnet18.a1_in1k.")
    add("--feature_size", "--feature-size", type=int, help="Resize images to this side for that network.")
    add("--json", action="store_true", help="Print the scores as JSON.")


def _audit(commands: Any) -> None:
    parser = _command(commands, "audit", "Measure how robust a classifier is, whoever trained it.", settings="audit")
    add = parser.add_argument
    add(
        "model",
        help="A run's folder, a .pt2 file, a timm name, or FILE.py:FUNCTION that returns a module. A .pt2 file is "
        "a program: open only those that you trust.",
    )
    _add_network(parser, "again")
    add("--data", help="Attack this data's test split, or all of it. FILE.py:FUNCTION may return a Dataset.")
    add("--epsilon", type=_number, help="The attack's size, for pixels from 0 to 1. By default it is the usual one.")
    add("--norm", choices=("linf", "l2"), help="Measure that size in this norm. By default it is the run's, or linf.")
    add("--mean", type=_number, nargs="+", help="The mean of the model's input normalisation, for each channel.")
    add("--std", type=_number, nargs="+", help="The standard deviation of that normalisation.")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="The valid range of non-image inputs.")
    add("--fixed", metavar="COLUMNS", help="The columns that cannot change, as names or numbers with commas between.")
    add("--image_size", "--image-size", type=int, help="Crop pictures to a square, and resize them to this side.")
    add("--count", type=int, default=1000, help="Attack at most so many samples. The default is 1000.")
    add("--steps", type=int, default=20, help="The steps of each gradient attack. The default is 20.")
    add("--autoattack", action="store_true", help="Run AutoAttack on the survivors too, which is far slower.")
    add("--device", default="cpu", help="Run the model on this torch device. The default is cpu.")
    add("--seed", type=int, default=0, help="The seed for the choice of samples and for the attacks. The default is 0.")
    add("--out", type=Path, metavar="FILE", help="Write the report to this .html file.")
    add("--overwrite", action="store_true", help="Replace the file if it exists.")
    add("--json", action="store_true", help="Print the figures as JSON.")


def _export(commands: Any) -> None:
    parser = _command(commands, "export", "Write a run's model to a file that works without this package.")
    add = parser.add_argument
    add("run", type=Path, help=_RUN)
    _add_network(parser, "again")
    _add_protect(parser)
    add("--out", type=Path, required=True, metavar="FILE", help="Write a .pt2 file for torch, or an .onnx file.")
    add("--overwrite", action="store_true", help="Replace the file if it exists.")


def _solve(commands: Any) -> None:
    limit = "The limit is 25,000,000 entries, and 256 MiB for CSV. The exit status is 3 if it is not solved."
    add = _command(commands, "solve", "Solve a zero-sum game that is given as a table.", epilog=limit).add_argument
    add("file", type=Path, help="The payoffs, as a .csv, .xlsx, .npy or Gambit .nfg file.")
    add("--tol", type=float, help="Ask for this duality gap and residual, in the payoffs' units.")
    add("--max-epochs", type=float, help="Stop after so many products with the matrix. The default is 1e6.")
    add("--minimiser", choices=("columns", "rows"), default="columns", help="Who minimises. The default is columns.")
    labels = ("auto", "none", "rows", "columns", "both")
    add("--labels", choices=labels, default="auto", help="Which sides have labels. By default that is detected.")
    add("--decimal", choices=("point", "comma"), help="The decimal mark, if the file is ambiguous.")
    add("--sheet", help="Read this sheet of a workbook that has several.")
    add("--pairs", action="store_true", help="Each cell holds both players' payoffs.")
    add("--json", action="store_true", help="Print the whole solution as JSON.")


def _reproduce(commands: Any) -> None:
    parser = _with_config(commands, "reproduce", "Draw Figure 1 of the paper.", folder="reproduce")
    parser.add_argument("--full", action="store_true", help="Run for as long as the paper does.")
