"""Figure 1 of the paper: five methods on a matrix game and on a quadratic program."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from tqdm.auto import tqdm

from ...problems import QuadraticSaddle, ouyang_xu, policeman_and_burglar
from ...training import TensorBoardLogger, _folder
from .._run import config_file
from .._run.own_files import CONFIG, OwnFiles
from .._run.plots import png
from ._config import ReproduceConfig
from ._traces import Curve, Method, game_methods, program_methods, runs_compiled, trace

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
    with _folder.locked(folder):
        events = list(folder.glob(f"curves/*/{_folder.RUNS_EVENTS}*"))
        files = OwnFiles(folder, (CONFIG, "figure1.png", "figure1.csv"), holds_a_run=bool(events))
        if _folder.holds_a_run(folder):
            raise FileExistsError(f"{folder} holds a training run. Choose another folder.")
        if (events or files.paths) and not overwrite:
            raise FileExistsError(f"{folder} already holds a run. Choose another folder, or pass --overwrite.")
        for path in *events, *files.paths:
            path.unlink()
        files.write(CONFIG, config_file.dump(config))
        curves = _traced(config, folder)
        writer = csv.writer(text := io.StringIO())
        writer.writerow(["problem", "method", "epochs", "residual"])
        writer.writerows((p, label, *point) for p in curves for label, curve in curves[p].items() for point in curve)
        files.write("figure1.csv", text.getvalue())
        files.write("figure1.png", png(drawn(curves)))
    return curves


def _traced(config: ReproduceConfig, folder: Path) -> dict[str, dict[str, Curve]]:
    curves: dict[str, dict[str, Curve]] = {panel: {} for panel in _TITLES}
    for panel, label, *job in tqdm(list(_jobs(config)), unit=" curves"):
        curves[panel][label] = curve = trace(*job, config.seed)  # type: ignore[arg-type, call-arg]
        with TensorBoardLogger(folder / "curves" / label) as logger:
            for epochs, residual in {round(epochs): residual for epochs, residual in curve}.items():
                logger.scalar(f"residual_by_epochs/{panel}", residual, epochs)
    return curves


def drawn(curves: dict[str, dict[str, Curve]]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (panel, methods) in zip(figure.subplots(1, 2), curves.items()):
        for label, curve in methods.items():
            axes.plot(*zip(*curve[1:]), label=label)
        axes.set(
            title=_TITLES[panel], xlabel="epochs", ylabel="norm of the gradient mapping", xscale="log", yscale="log"
        )
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
