"""Figure 1 of the paper: five methods on a matrix game and on a quadratic program."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from ..problems import QuadraticSaddle, ouyang_xu, policeman_and_burglar
from ..problems._engines import have_numba, start_engine
from ..problems._finite_sum import Method
from ..training import TensorBoardLogger, _folder
from . import _config_file
from ._config import ReproduceConfig
from ._output import CONFIG, write_text

PAPER_EPOCHS = {"game_epochs": 5_000, "program_epochs": 1_000_000}
_TITLES = {"matrix_game": "Matrix game", "quadratic_program": "Quadratic program"}
Curve = list[tuple[float, float]]


def game_methods(A: torch.Tensor) -> dict[str, Method]:
    """The settings behind the published figure."""
    n = len(A)
    spectral, frobenius, p = float(torch.linalg.matrix_norm(A, 2)), float(A.norm()), 1 / n
    tau = 5 * math.sqrt(p * (1 - p)) / (math.sqrt(n) + 1)
    return {
        "EG": Method("Extragradient", 5 / spectral),
        "EAG": Method("ExtraAnchoredGradient", 5 / spectral),
        "VR-EG": Method("VRExtragradient", 3 * math.sqrt(p) / frobenius),
        "Algorithm 1": Method("VRHalpern", 5 / frobenius),
        "Algorithm 2": Method("InexactHalpern", math.sqrt(n) / frobenius, inner_lr=tau),
    }


def program_methods(n: int) -> dict[str, Method]:
    return {
        "EG": Method("Extragradient", 0.5),
        "EAG": Method("ExtraAnchoredGradient", 0.3),
        "VR-EG": Method("VRExtragradient", 0.01),
        "Algorithm 1": Method("VRHalpern", 0.3),
        "Algorithm 2": Method("InexactHalpern", math.sqrt(n), inner_lr=0.001),
    }


def trace(problem: QuadraticSaddle, method: Method, epochs: int, sampling: str = "uniform", seed: int = 0) -> Curve:
    """Epochs and the norm of the gradient mapping, from the point with 1 / m everywhere."""
    size = len(problem.A)
    engine = start_engine(problem, method, torch.full((2 * size,), 1 / size, dtype=torch.float64), sampling, seed)
    curve = [(0.0, problem.residual(*engine.players()))]
    for mark in np.unique(np.concatenate([np.geomspace(1, epochs, 150), np.linspace(0, epochs, 101)]).round()):
        if mark > engine.epochs and math.isfinite(curve[-1][1]):
            engine.advance(mark)
            curve.append((engine.epochs, problem.residual(*engine.players())))
    return curve


def _jobs(config: ReproduceConfig) -> Iterator[tuple[str, str, QuadraticSaddle, Method, int, str]]:
    game, program, fast = policeman_and_burglar(form=config.form), ouyang_xu(), have_numba()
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
    _folder.claim(folder, resume=False, overwrite=overwrite, also=("figure1.*", f"curves/*/{_folder.EVENTS}"))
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
