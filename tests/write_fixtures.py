"""`python tests/write_fixtures.py N` writes today's formats into tests/fixtures/format-N. Keep the released ones."""

import math
import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import OPTIMIZERS, flat
from stored_helpers import FIXTURES, fitted, logged, loop_for, own_run, record_what_runs_do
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

TINY_GAN = ["train", "gan", "--data", "ring", "--hidden", "2", "--evaluations", "300"]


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
    cli.main(["sample", str(folder), "--count", "50", "--protect", "false", "--out", str(folder / "samples.csv")])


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
    (folder / "robust.yaml").write_text(config_file.dump(RobustConfig(norm="l2", epsilon=0.5)))
    torch.save(states, folder / "states.pt")
    torch.save(logged(0, 72), folder / "logger.pt")
    write_table_fixture(folder / "table")
    write_dcgan_fixture(folder / "dcgan")
    write_own_fixtures(folder)
    write_watched_fixture(folder / "watched")
    record_what_runs_do(folder)
    loop = loop_for("VRHalpernSOAP").run(7)
    pickled = pickle.dumps((loop.model, loop.optimizer))
    (folder / "soap.pickle").write_bytes(pickle.dumps((*pickle.loads(pickled), flat(loop.run(25).model))))
    for pattern in ("*.png", "*.html", "events.*", "metrics.json", ".vrhalpern.*", "*.previous.pt"):
        for path in folder.rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    write_fixtures(FIXTURES / f"format-{sys.argv[1]}")
