"""Figure 1 of the paper: five methods on a matrix game and on a quadratic program."""

import csv
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from tqdm.auto import tqdm

from ...problems import QuadraticSaddle, ouyang_xu, policeman_and_burglar
from ...problems._traces import Curve, Method, game_methods, program_methods, runs_compiled, trace
from ...training import TensorBoardLogger, _folder
from .. import _config_file
from .._output import CONFIG, write_text
from ._config import ReproduceConfig

PAPER_EPOCHS = {"game_epochs": 5_000, "program_epochs": 1_000_000}
_TITLES = {"matrix_game": "Matrix game", "quadratic_program": "Quadratic program"}


def _jobs(config: ReproduceConfig) -> Iterator[tuple[str, str, QuadraticSaddle, Method, int, str]]:
    game, program, fast = policeman_and_burglar(form=config.form), ouyang_xu(), runs_compiled()
    panels = {
        "matrix_game": (game, game_methods(game.A), config.game_epochs or (1000 if fast else 100), config.sampling),
        "quadratic_program": (
            program,
            program_methods(200),
            config.program_epochs or (20_000 if fast else 500),
            "uniform",
        ),
    }
    for panel, (problem, methods, epochs, sampling) in panels.items():
        if config.restarts:
            methods["Algorithm 1, restarted"] = Method("VRHalpern", methods["Algorithm 1"].lr, restart="adaptive")
        for label, method in methods.items():
            yield panel, label, problem, method, epochs, sampling


def reproduce(config: ReproduceConfig, folder: Path, overwrite: bool = False) -> dict[str, dict[str, Curve]]:
    """Write figure1.png, figure1.csv and one TensorBoard run for each method. Returns the curves by panel."""
    _folder.claim(folder, resume=False, overwrite=overwrite, also=("figure1.*", f"curves/*/{_folder.RUNS_EVENTS}*"))
    write_text(folder / CONFIG, _config_file.dump(config))
    curves: dict[str, dict[str, Curve]] = {panel: {} for panel in _TITLES}
    for panel, label, *job in tqdm(list(_jobs(config)), unit=" curves"):
        curves[panel][label] = curve = trace(*job, config.seed)  # type: ignore[arg-type, call-arg]
        with TensorBoardLogger(folder / "curves" / label) as logger:
            for epochs, residual in {round(epochs): residual for epochs, residual in curve}.items():
                logger.scalar(f"residual_by_epochs/{panel}", residual, epochs)
    with (folder / "figure1.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "method", "epochs", "residual"])
        writer.writerows((p, label, *point) for p in curves for label, curve in curves[p].items() for point in curve)
    _draw(curves, folder / "figure1.png")
    return curves


def _draw(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (panel, methods) in zip(figure.subplots(1, 2), curves.items()):
        for label, curve in methods.items():
            axes.plot(*zip(*curve[1:]), label=label)
        axes.set(
            title=_TITLES[panel], xlabel="epochs", ylabel="norm of the gradient mapping", xscale="log", yscale="log"
        )
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path)
