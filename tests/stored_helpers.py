"""Opening and continuing the fixtures. Only public names are used, so that any release can run this too."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import own_networks as own
import torch
from helpers import Duel, Loop, flat, loader_of, make
from torch import nn

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, RobustConfig, load_model, train_gan, train_robust

FIXTURES = Path(__file__).parent / "fixtures"
FOLDERS = sorted(FIXTURES.glob("format-*"))


def loop_for(name):
    if "SOAP" in name:  # a group with a resolvent would have no bases
        return Loop(name)
    return Loop(name, prox=vh.prox.Box(-0.4, 0.4))


def fitted(folder, epochs):
    game = Duel()
    vh.fit(
        game,
        make("VRHalpern", game.param_groups()),
        loader_of(shuffle=True),
        epochs,
        folder,
        resume=True,
        progress=False,
    )
    return flat(game)


def logged(first, last, state=None):
    """The logger's state after these steps, whose gradients depend on the step alone."""
    weights = torch.nn.Parameter(torch.ones(2))
    optimizer = torch.optim.SGD([weights], 0.0)
    with vh.TensorBoardLogger("run", optimizer) as logger:
        if state is not None:
            logger.load_state_dict(state)
        for step in range(first, last):
            weights.grad = torch.tensor([1.0, step % 5])
            optimizer.step()
        return logger.state_dict()


def own_run(recipe, folder, evaluations):
    """Trains or resumes the user's networks on a Dataset, and returns the one that is kept."""
    network, data = own_network(recipe), own.Digits(20)
    options = {"data": data, "resume": True, "progress": False}
    settings = {"evaluations": evaluations, "batch_size": 4, "optimizer": OptimizerConfig("sgd", 0.01)}
    if recipe == "gan":
        train_gan(GanConfig(**settings), folder, generator=network, critic=own.critic(), **options)
    else:
        train_robust(RobustConfig(**settings), folder, model=network, **options)
    return network


def own_network(recipe):
    return own.generator() if recipe == "gan" else own.classifier()


def network_with_a_column():
    """Its third layer's weight is N x 1."""
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1), nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)
    ).double()


def soap_loop(model, optimizer):
    loop = Loop("Extragradient", model)
    loop.optimizer, loop.clears_gradients = optimizer, True
    return loop


def constrained(folder, epochs):
    """Trains or resumes a network under a constraint, and returns all the game's parameters."""
    torch.manual_seed(0)
    constraints = {"mean": lambda outputs, y: 1 - outputs[:, 0]}
    game = vh.ConstrainedGame(
        nn.Linear(4, 1).double(), lambda outputs, y: (outputs - y).square(), inequalities=constraints
    )
    vh.fit(game, vh.VRHalpernSOAP(game.param_groups()), loader_of(), epochs, folder, resume=True, progress=False)
    return flat(game)


@contextlib.contextmanager
def without_upgrade(kind, version):
    """The upgrade to this version changes nothing."""
    upgrade, kind.upgrades[version - 2] = kind.upgrades[version - 2], dict
    try:
        yield
    finally:
        kind.upgrades[version - 2] = upgrade


def runs_in(folder):
    """The trainers' runs in a format's folder."""
    return sorted(path.parent for path in folder.rglob("config.yaml"))


@contextlib.contextmanager
def copy_of(run):
    """A copy of the run, in a working directory that holds its data under the name that the run knows."""
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        for place in run, run.parent:
            for path in [*place.glob("*.np[yz]"), *place.glob("*.csv")]:
                shutil.copy(path, scratch)
        if (run.parent / "set").is_dir():
            shutil.copytree(run.parent / "set", Path(scratch, "set"))
        os.chdir(scratch)
        try:
            yield Path(shutil.copytree(run, run.name))
        finally:
            os.chdir(before)


def outputs_of(run):
    """What the run's model gives for fixed inputs."""
    network = own_network(run.name.removeprefix("own-")) if run.name.startswith("own-") else None
    model, generator = load_model(run, network), torch.Generator().manual_seed(0)
    if network is not None:
        return dict(model.state_dict())
    torch.manual_seed(0)
    with torch.no_grad():
        if model.metadata["kind"] == "classifier":
            return model(torch.rand(6, *model.sample_shape, generator=generator))
        noise = torch.randn(6, model.latent_size, generator=generator)
        return model(noise, *[torch.arange(6) % 2] * model.conditional)


def checkpoint_of(run):
    return torch.load(Path(run, "checkpoint.pt"), weights_only=True)


def weights_of(run):
    """Each trained network's weights, as one vector."""
    game = checkpoint_of(run)["game"]
    named = {name: value for name, value in game.items() if name.endswith(("weight", "bias"))}
    players = dict.fromkeys(name.partition(".")[0] for name in named)
    return {player: torch.cat([named[n].flatten() for n in named if n.startswith(player)]) for player in players}


def take_one_step(run):
    saved = checkpoint_of(run)
    recipe, evaluations = saved["metadata"].get("recipe", "robust"), saved["counts"]["samples"] + 1
    if run.name.startswith("own-"):
        own_run(recipe, run, evaluations)
        return
    data = ["--data", "table.csv"] if "a DataFrame" in (run / "config.yaml").read_text() else []
    assert cli.main(["train", recipe, "--out", str(run), "--resume", "--evaluations", str(evaluations), *data]) in (
        0,
        3,
    )


def record_what_runs_do(folder):
    """Beside each run, what this release makes of it: its model's outputs, and its weights after one more step."""
    for run in runs_in(folder):
        with copy_of(run) as copy:
            outputs = outputs_of(copy)
            take_one_step(copy)
            torch.save({"outputs": outputs, "next": weights_of(copy)}, run / "expected.pt")
