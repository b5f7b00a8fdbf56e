"""What a release has saved keeps opening. Run this file to write fixtures for a new format; never rewrite old ones."""

import json
import math
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import own_networks as own
import pandas as pd
import pytest
import torch
from helpers import OPTIMIZERS, Duel, Loop, assert_same, curves, flat, loader_of, make, network, scoring_quickly
from table_helpers import HOSTILE, orders

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import (
    GanConfig,
    OptimizerConfig,
    RobustConfig,
    TableGAN,
    load_model,
    sample,
    train_gan,
    train_robust,
)
from torch_vrhalpern.recipes._run import config_file

FIXTURES = Path(__file__).parent / "fixtures"
FOLDERS = sorted(FIXTURES.glob("format-*"))
every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
TINY_GAN = ["train", "gan", "--data", "ring", "--hidden", "2", "--evaluations", "300"]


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


def saved_optimizers():
    """Each optimizer with each folder that was written since it exists. It must be in the newest."""
    for folder in FOLDERS:
        saved = torch.load(folder / "states.pt", weights_only=True)
        for name in OPTIMIZERS:
            if name in saved or folder == FOLDERS[-1]:
                yield pytest.param(folder, name, id=f"{folder.name}-{name}")


@pytest.mark.parametrize(("folder", "name"), list(saved_optimizers()))
def test_optimizer_state(folder, name):
    saved, loop = torch.load(folder / "states.pt", weights_only=True)[name], loop_for(name)
    loop.model.load_state_dict(saved["model"])
    loop.optimizer.load_state_dict(saved["optimizer"])
    expected = saved["optimizer"]["state"]
    for state in expected.values():
        if "left_basis" in state and "estimate" in state and not state["estimate"].any():
            del state["estimate"]  # which format 3 of the optimizers does not keep
    assert_same(loop.optimizer.state_dict()["state"], expected)
    torch.testing.assert_close(flat(loop.run().model), saved["later"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_an_optimizer_state_saved_in_eval_mode(folder):
    states, loop = torch.load(folder / "states.pt", weights_only=True), loop_for("VRHalpernSOAP")
    model, optimizer = states["in eval mode"]
    loop.model.load_state_dict(model)
    loop.optimizer.load_state_dict(optimizer)
    loop.optimizer.train()
    torch.testing.assert_close(flat(loop.run().model), states["VRHalpernSOAP"]["later"], rtol=0, atol=1e-9)


def older_soap_run(model, optimizer, steps):
    loop = Loop("VRHalpernSOAP", model)
    loop.optimizer = optimizer
    return flat(loop.run(steps).model)


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
def test_a_state_with_the_defaults_of_format_2_goes_on_as_its_release_did(role):
    saved, model = torch.load(FIXTURES / "format-3/soap.pt", weights_only=True)[role], network()
    optimizer = vh.VRHalpernSOAP(model.parameters(), role=role)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    torch.testing.assert_close(older_soap_run(model, optimizer, 25), saved["later"], rtol=0, atol=1e-9)


def test_an_optimizer_that_was_pickled_whole_goes_on_as_its_release_did():
    model, optimizer, later = pickle.loads((FIXTURES / "format-3/soap.pickle").read_bytes())
    torch.testing.assert_close(older_soap_run(model, optimizer, 25), later, rtol=0, atol=1e-9)
    optimizer.add_param_group({"params": [torch.ones(2, requires_grad=True)]})


@every_format
def test_sampler_state(folder):
    saved, sampler = torch.load(folder / "states.pt", weights_only=True)["sampler"], vh.FreshSampler(20)
    sampler.load_state_dict(saved["state"])
    assert list(sampler) == saved["later"]


@every_format
def test_checkpoint_with_its_logger_state(folder):
    shutil.copytree(folder / "fit", "run")
    later = torch.load(folder / "states.pt", weights_only=True)["fit"]
    torch.testing.assert_close(fitted("run", 3), later, rtol=0, atol=1e-9)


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


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_logger_state(folder):
    resumed = logged(72, 150, torch.load(folder / "logger.pt", weights_only=True))
    torch.testing.assert_close(*(state["game"]["players"][0][1] for state in (resumed, logged(0, 150))))


def test_a_logger_state_of_format_1_keeps_its_step():
    logged(72, 150, {"format": 1, "mark": "old", "sizes": {}, "steps": 72, "logged": (69, False)})
    steps = {tag: [step for step, _ in points] for tag, points in curves("run").items()}
    assert steps["residual/estimate"][0] == 79 and steps["residual/denoised"] == [100, 150]


@every_format
def test_a_trainers_folder_and_configs(folder):
    shutil.copytree(folder / "gan", "run")
    torch.testing.assert_close(sample("run", 16), torch.load(folder / "states.pt", weights_only=True)["samples"])
    assert cli.main(["train", "gan", "--out", "run", "--resume", "--evaluations", "600"]) == 0
    assert config_file.load(GanConfig, [folder / "gan/config.yaml"]).hidden == 2
    assert config_file.load(RobustConfig, [folder / "robust.yaml"]).epsilon == 0.5


@every_format
def test_a_program_that_names_no_optimizer_resumes_a_run_with_its_own(folder):
    shutil.copytree(folder / "gan", "run")
    saved = config_file.load(GanConfig, [folder / "gan/config.yaml"])
    config = GanConfig(data="ring", hidden=2, evaluations=600, critic_lr_ratio=saved.critic_lr_ratio)
    assert train_gan(config, "run", resume=True, progress=False)["sample_evaluations"] >= 600
    expected = {
        "format-1": "VRHalpernAdam",
    }.get(folder.name, "VRHalpernSOAP")
    assert torch.load("run/checkpoint.pt", weights_only=True)["setup"]["optimizer"] == expected


def test_a_worst_group_run_of_format_1_goes_on_as_its_release_did():
    shutil.copytree(FIXTURES / "format-1/worst-group", "run")
    shutil.copy("run/groups.npz", ".")
    config = RobustConfig(data="groups.npz", model="worst-group", ridge=0.1, evaluations=5000)
    metrics, later = train_robust(config, "run", resume=True, progress=False), Path("run/later.json").read_text()
    for name, value in json.loads(later).items():
        assert metrics[name] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("recipe", ["gan", "robust"])
def test_a_table_run_of_format_2_goes_on_as_its_release_did(recipe):
    """Its table has ids such as 1.0 and two spellings of one accent, which later formats read differently."""
    shutil.copytree(FIXTURES / "format-2/tables", ".", dirs_exist_ok=True)
    shutil.copytree(recipe, "again")
    assert cli.main(["train", recipe, "--out", recipe, "--resume", "--evaluations", "400"]) == 0
    settings = {"data": "table.csv", "label": "kind", "hidden": 2, "evaluations": 400}
    if recipe == "gan":
        train_gan(GanConfig(**settings, conditional=True), "again", resume=True, progress=False)
    else:
        train_robust(RobustConfig(**settings), "again", resume=True, progress=False)
    for folder in recipe, "again":
        torch.testing.assert_close(torch.load(f"{folder}/checkpoint.pt")["game"], torch.load("later.pt")[recipe])


def test_a_dcgan_of_format_2_samples_and_goes_on_as_its_release_did():
    """Its pictures are oblong, transparent and in shards, all of which later formats read differently."""
    shutil.copytree(FIXTURES / "format-2/pictures", ".", dirs_exist_ok=True)
    shutil.copytree("gan", "again")
    later = torch.load("later.pt")
    torch.testing.assert_close(sample("gan", 4), later["samples"])
    assert cli.main(["train", "gan", "--out", "gan", "--resume", "--evaluations", "24"]) == 0
    settings = {"data": "set", "model": "dcgan", "image_size": 8, "hidden": 4, "latent": 2, "conditional": True}
    train_gan(
        GanConfig(**settings, evaluations=24, optimizer=OptimizerConfig("sgd", 0.1)),
        "again",
        resume=True,
        progress=False,
    )
    for folder in "gan", "again":
        torch.testing.assert_close(torch.load(f"{folder}/checkpoint.pt")["game"], later["game"])


def test_a_table_run_of_format_2_samples_as_its_release_did():
    folder = FIXTURES / "format-2/tables"
    assert cli.main(["sample", str(folder / "gan"), "--count", "5", "--out", "s.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("s.csv"), pd.read_csv(folder / "samples.csv"))


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_run_that_learned_a_table_by_its_columns(folder):
    shutil.copytree(folder / "table", "run")
    assert cli.main(["sample", "run", "--count", "50"]) == 0
    is_same = pd.read_csv("samples.csv", dtype=str).fillna("") == pd.read_csv("run/samples.csv", dtype=str).fillna("")
    assert is_same.to_numpy().mean() > 0.98  # another processor's rounding may tip a few
    resumed = ["train", "gan", "--out", "run", "--data", "run/table.csv", "--resume", "--evaluations", "400"]
    assert cli.main(resumed) == 0


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_dcgan_on_whitened_images(folder):
    shutil.copytree(folder / "dcgan", "run")
    torch.testing.assert_close(sample("run", 2), torch.load("run/samples.pt"))
    resumed = ["train", "gan", "--out", "run", "--data", "run/images.npy", "--resume", "--evaluations", "16"]
    assert cli.main(resumed) == 0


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


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("recipe", ["gan", "robust"])
def test_a_run_of_the_users_networks(folder, recipe):
    shutil.copytree(folder / f"own-{recipe}", "run")
    torch.testing.assert_close(load_model("run", own_network(recipe)).state_dict(), torch.load("run/kept.pt"))
    with scoring_quickly():
        own_run(recipe, "run", 16)
    assert json.loads(Path("run/metrics.json").read_text())["steps"] == 4


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_a_watched_run_with_its_perturbations(folder):
    shutil.copytree(folder / "watched", "run")
    torch.testing.assert_close(load_model("run").state_dict(), torch.load("run/kept.pt"))
    assert cli.main(["train", "robust", "--out", "run", "--resume", "--evaluations", "260"]) == 0
    before, after = (torch.load(f"{run}/checkpoint.pt")["game"] for run in (folder / "watched", "run"))
    assert after["watch._extra_state"]["best"]["step"] == 250
    assert [len(game["perturbations._extra_state"]["keys"]) for game in (before, after)] == [255, 260]


def write_watched_fixture(folder):
    config = RobustConfig(hidden=2, evaluations=255, batch_size=1, audit_samples=5, optimizer=OptimizerConfig("sgd"))
    train_robust(config, folder, progress=False)
    torch.save(load_model(folder).state_dict(), folder / "kept.pt")


def write_own_fixtures(folder):
    for recipe in "gan", "robust":
        torch.save(own_run(recipe, folder / f"own-{recipe}", 8).state_dict(), folder / f"own-{recipe}/kept.pt")


def write_dcgan_fixture(folder):
    folder.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        np.save("images.npy", np.random.default_rng(0).integers(0, 256, (4, 4, 6, 4), dtype=np.uint8))
        settings = {"data": "images.npy", "model": "dcgan", "hidden": 4, "latent": 2, "evaluations": 8}
        train_gan(GanConfig(**settings, optimizer=OptimizerConfig("sgd")), ".", progress=False)
        torch.save(sample(".", 2), "samples.pt")


def write_table_fixture(folder):
    folder.mkdir()
    frame = orders(60).drop(columns=HOSTILE)
    frame["email"], frame["level"] = [f"p{n // 2}@shop.test" for n in range(60)], frame.price.map(math.log)
    frame.assign(cost=(frame.price * frame.age).round(2)).to_csv(folder / "table.csv", index=False)
    TableGAN(200, hidden=2).fit(pd.read_csv(folder / "table.csv", dtype={"postcode": str})).save(folder)
    cli.main(["sample", str(folder), "--count", "50", "--out", str(folder / "samples.csv")])


def write_fixtures(folder):
    folder.mkdir(parents=True)
    states = {}
    for name in OPTIMIZERS:
        loop = loop_for(name).run(7)
        states[name] = dict(zip(("model", "optimizer"), loop.snapshot())) | {"later": flat(loop.run().model)}
    loop = loop_for("VRHalpernSOAP").run(7)
    loop.optimizer.eval()
    states["in eval mode"] = loop.snapshot()
    sampler = vh.FreshSampler(20, seed=1)
    next(iter(sampler))
    states["sampler"] = {"state": sampler.state_dict(), "later": list(vh.FreshSampler(20, seed=1))[1:]}
    fitted(folder / "fit", 1)
    states["fit"] = fitted(folder / "later", 3)
    shutil.rmtree(folder / "later")
    cli.main([*TINY_GAN, "--out", str(folder / "gan")])
    states["samples"] = sample(folder / "gan", 16)
    (folder / "robust.yaml").write_text(config_file.dump(RobustConfig(norm="l2")))
    torch.save(states, folder / "states.pt")
    torch.save(logged(0, 72), folder / "logger.pt")
    write_table_fixture(folder / "table")
    write_dcgan_fixture(folder / "dcgan")
    write_own_fixtures(folder)
    write_watched_fixture(folder / "watched")
    for pattern in ("*.png", "*.html", "events.*", "metrics.json", ".vrhalpern.*", "*.previous.pt"):
        for path in folder.rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    write_fixtures(FIXTURES / f"format-{sys.argv[1]}")
