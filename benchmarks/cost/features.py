"""Each feature through each interface, at a small size and ten times it, beside the plainest way to do that job.

TABLES=folder python -m benchmarks.cost.features [part ...]

A part takes the scale, 1 or 10, and yields its rows: the title, the baseline's title, and the seconds of both.
"""

import contextlib
import copy
import functools
import io
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl
import torch
from PIL import Image
from scipy.optimize import linprog
from torch import nn
from torch.nn.functional import cross_entropy, softplus
from torch.utils.data import DataLoader, TensorDataset
from torchvision import datasets, transforms

import torch_vrhalpern as vh
from benchmarks.common import publish, table
from benchmarks.gans.loop import Training
from torch_vrhalpern import recipes
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, RobustConfig

QUIET = {"overwrite": True, "progress": False}


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        function(*arguments, **options)
    return time.perf_counter() - start


def python(*words):
    options = {"check": True, "capture_output": True, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
    return seconds(subprocess.run, [sys.executable, *map(str, words)], **options)


def command(*words):
    return python("-m", "torch_vrhalpern", *words)


@functools.cache
def start_up():
    """Which any script pays, and so is added to a command's baseline."""
    return min(python("-c", "import torch") for _ in range(2))


def mlp(*sizes):
    layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def plain_loop(optimizer, loss, batches):
    for batch in batches:
        optimizer.zero_grad()
        loss(batch).mean().backward()
        optimizer.step()


class Alone(vh.GameModule):
    def __init__(self, model, loss):
        super().__init__()
        self.model, self.loss = model, loss

    def players(self):
        return {"model": self.model}

    def losses(self, batch):
        return {"model": self.loss(self.model(batch[0]), batch[1])}


def loops(scale):
    model = mlp(100, *[{1: 256, 10: 950}[scale]] * 2, 10)
    game = Alone(model, functools.partial(cross_entropy, reduction="none"))
    loader = DataLoader(TensorDataset(torch.randn(25_600, 100), torch.randint(10, (25_600,))), 128, shuffle=True)

    def run(optimizer):
        return seconds(plain_loop, optimizer, lambda batch: game.losses(batch)["model"], loader)

    def ours():
        return vh.VRHalpernSOAP(game.param_groups())

    adam, plain = run(torch.optim.Adam(model.parameters(), fused=True)), run(ours())
    yield "`VRHalpernSOAP`: 200 steps of an MLP of 0.1M parameters", "Fused Adam", plain, adam
    logger = vh.TensorBoardLogger("logs", optimizer := ours())
    yield "The same with `TensorBoardLogger`", "Without it", run(optimizer), plain
    logger.close()
    yield "The same in `fit`", "The plain loop", seconds(vh.fit, game, ours(), loader, 1, progress=False), plain


def convex(scale):
    mixing = torch.randn(50, 50, generator=torch.Generator().manual_seed(1)) / 7  # a condition number of about 1e4
    x = torch.randn(5000 * scale, 50).double() @ mixing.double()
    y = (x.sum(1) + torch.randn(len(x))).sign()
    start = Alone(nn.Linear(50, 1).double(), lambda outputs, signs: softplus(-signs * outputs[:, 0]))
    game, loader = copy.deepcopy(start), DataLoader(TensorDataset(x, y), 256, shuffle=True)
    lbfgs = torch.optim.LBFGS(game.parameters(), 1, 10_000, None, 1e-6, 0, line_search_fn="strong_wolfe")

    def closure():
        lbfgs.zero_grad()
        (loss := game.losses((x, y))["model"].mean()).backward()
        return loss

    baseline, game = seconds(lbfgs.step, closure), copy.deepcopy(start)
    ours = seconds(vh.fit, game, vh.VRHalpern(game.param_groups()), loader, tol=1e-6, passes=2000, progress=False)
    yield "`VRHalpern` in `fit`: logistic regression on 5,000 rows", "torch's L-BFGS", ours, baseline
    yield "The same by `solve`", "The same", seconds(vh.solve, copy.deepcopy(start), (x, y)), baseline


def matrix_games(scale):
    np.save("payoffs.npy", payoffs := np.random.randn(*[size := {1: 200, 10: 632}[scale]] * 2))
    bounds, last = [(0, None)] * size + [(None, None)], np.eye(size + 1)[-1]
    program = last, np.c_[payoffs, -np.ones(size)], np.zeros(size), [1 - last], [1], bounds
    highs = seconds(linprog, *program, method="highs-ipm")
    yield "`solve`: a matrix game of 40,000 entries", "HiGHS", seconds(vh.solve, vh.MatrixGame(payoffs)), highs
    yield "`vrhalpern solve`", "The same", command("solve", "payoffs.npy"), highs + start_up()


def gans(scale):
    evaluations, training = 20_000 * scale, Training("digits", "soap", 0, lr=3e-3)
    plain = seconds(lambda: [training.step() for _ in range(evaluations // 64)])
    ours = seconds(recipes.train_gan, GanConfig(evaluations=evaluations), "gan", **QUIET)
    yield "`train_gan`: 20,000 evaluations on digits", "A plain loop, with no scores or files", ours, plain
    ours = command("train", "gan", "--evaluations", evaluations, "--out", "gan", "--overwrite")
    yield "`vrhalpern train gan`", "The same", ours, plain + start_up()


@torch.no_grad()
def forward(generator, count):
    return torch.cat([generator(noise) for noise in torch.randn(count, generator.latent_size).split(250)])


def sampling(scale):
    if scale == 1:
        config = GanConfig(model="dcgan", evaluations=1100, score=False)
        recipes.train_gan(config, "dcgan", data=torch.rand(200, 3, 32, 32), **QUIET)
    count, generator = 1000 * scale, recipes.load_model("dcgan")
    plain = seconds(forward, generator, count)
    yield "`sample`: 1,000 pictures of a dcgan", "Its forward pass", seconds(recipes.sample, "dcgan", count), plain
    ours = command("sample", "dcgan", "--count", count, "--out", "samples.npy", "--overwrite")
    yield "`vrhalpern sample`", "The same", ours, plain + start_up()


def robust(scale):
    digits, evaluations = recipes.load_data("digits"), 20_000 * scale
    game = vh.AdversarialGame(nn.Sequential(nn.Flatten(), mlp(64, 128, 128, 10)), epsilon=0.1, num_samples=1797)
    loader = DataLoader(TensorDataset(digits.inputs, digits.labels), 64, shuffle=True)
    batches = itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), evaluations // 64)
    optimizer = vh.VRHalpernSOAP(game.parameters(), role="model")
    plain = seconds(plain_loop, optimizer, lambda batch: game.losses(batch)["classifier"], batches)
    ours = seconds(recipes.train_robust, RobustConfig(evaluations=evaluations), "robust", **QUIET)
    yield "`train_robust`: 20,000 evaluations on digits", "A plain loop, with no audit or files", ours, plain
    ours = command("train", "robust", "--evaluations", evaluations, "--out", "robust", "--overwrite")
    yield "`vrhalpern train robust`", "The same", ours, plain + start_up()


def plain_pgd(model, pictures, labels):
    change = torch.zeros_like(pictures, requires_grad=True)
    for _ in range(100):
        (slope,) = torch.autograd.grad(cross_entropy(model((pictures + change).clamp(0, 1)), labels), change)
        change.data = (change + 0.01 * slope.sign()).clamp(-0.1, 0.1)


def audits(scale):
    if scale == 1:
        recipes.train_robust(RobustConfig(model="cnn", evaluations=20_000, audit_samples=2), "cnn", **QUIET)
    digits, model, count = recipes.load_data("digits"), recipes.load_model("cnn"), 150 * scale
    np.savez("test.npz", x=(pictures := digits.inputs[:count]), y=(labels := digits.labels[:count]))
    plain, ours = (
        seconds(plain_pgd, model, pictures, labels),
        seconds(recipes.audit, model, (pictures, labels), 0.1, count=count),
    )
    yield "`audit`: 150 digits, with all its attacks", "One PGD of 100 steps", ours, plain
    yield (
        "`vrhalpern audit`",
        "The same",
        command("audit", "cnn", "--data", "test.npz", "--count", count),
        plain + start_up(),
    )


def reading(scale):
    Path(folder := f"pictures-{scale}", "class").mkdir(parents=True)
    for number in range(1000 * scale):
        Image.fromarray(np.random.randint(256, size=(8, 8, 3), dtype=np.uint8)).resize((128, 128)).save(
            f"{folder}/class/{number}.jpg"
        )
    plain = seconds(
        lambda: list(
            datasets.ImageFolder(folder, transforms.Compose([transforms.Resize(32), transforms.PILToTensor()]))
        )
    )
    yield "`load_data`: 1,000 JPEG files", "`ImageFolder`", seconds(recipes.load_data, folder), plain
    adult(20_000 * scale).to_csv("rows.csv", index=False)
    plain, ours = (
        seconds(lambda: pd.get_dummies(pd.read_csv("rows.csv"))),
        seconds(recipes.load_data, "rows.csv", label="income"),
    )
    yield "`load_data`: a CSV file of 20,000 rows", "pandas, with no search for people", ours, plain


def adult(rows):
    return pd.read_csv(Path(os.environ["TABLES"], "adult.csv")).sample(rows, replace=rows > 32_561, random_state=0)


def tables(scale):
    frame, count = adult(2000 * scale), 20_000 * scale
    gan, with_adam = (
        recipes.TableGAN(evaluations=count, optimizer=OptimizerConfig(name)) for name in (None, "alternating-adam")
    )
    yield (
        "`TableGAN.fit`: 2,000 rows, 20,000 evaluations",
        "The same under Adam",
        seconds(gan.fit, frame),
        seconds(with_adam.fit, frame),
    )
    shutil.rmtree("table", ignore_errors=True)
    gan.save("table")
    plain = seconds(forward, recipes.load_model("table"), count)
    yield "`TableGAN.sample`: 20,000 rows", "Its forward pass", seconds(gan.sample, count), plain
    plain += seconds(adult(count).to_csv, "rows.csv") + start_up()
    ours = command("sample", "table", "--count", count, "--out", "rows.csv", "--overwrite")
    yield "`vrhalpern sample`, as CSV", "That, and pandas' `to_csv`", ours, plain


def main(names):
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    os.chdir(scratch := tempfile.mkdtemp())
    recipes.train_gan(GanConfig(evaluations=64), "first", **QUIET)  # so that no row pays for imports
    rows = []
    for part in loops, convex, matrix_games, gans, sampling, robust, audits, reading, tables:
        if part.__name__ in names or not names:
            torch.manual_seed(0), np.random.seed(0)
            for (title, baseline, *small), (_, _, *large) in zip(list(part(1)), list(part(10))):
                ratios = (f"**{ours / theirs:.1f}**" for ours, theirs in (small, large))
                rows.append([title, f"{small[0]:.2g}", f"{large[0]:.2g}", baseline, *ratios])
    shutil.rmtree(scratch)
    header = ["Feature, at its small size", "Seconds", "At ten times", "Baseline", "Ratio", "At ten times"]
    publish("features", table(header, rows))


if __name__ == "__main__":
    main(sys.argv[1:])
