"""The README's first command, for a part of its budget."""

import json
from pathlib import Path

import numpy as np
import torch
from helpers import assert_same, curves
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import sample


def test_the_main_job_draws_all_ten_digits(capsys):
    assert cli.main(["train", "gan", "--evaluations", "1.2e5"]) == 0
    metrics = json.loads(Path("runs/gan/metrics.json").read_text())
    scores, floor = metrics["averaged"], metrics["floor"]
    assert scores["classes_covered"] == 10 and scores["confidence"] > 0.85
    assert scores["frechet_distance"] < 3 * floor["frechet_distance"]
    distances = [value for _, value in curves("runs/gan")["score/frechet_distance"]]
    assert distances[-1] < distances[0] / 2
    assert "name: vrhalpern-soap" in Path("runs/gan/config.yaml").read_text()
    assert {"config.yaml", "checkpoint.pt", "samples.png", "residual.png"} <= {
        p.name for p in Path("runs/gan").iterdir()
    }
    assert {"residual/exact", "residual/estimate", "loss/critic", "loss/generator", "method/anchor_distance"} <= curves(
        "runs/gan"
    ).keys()
    assert EventAccumulator("runs/gan").Reload().Tags()["images"] == ["samples/generator"]
    output = capsys.readouterr().out
    denoised = [value for _, value in curves("runs/gan")["residual/denoised"]]
    assert denoised[-1] < 0.5 * denoised[0]
    assert "frechet_distance" in output and "tensorboard --logdir runs/gan" in output

    assert cli.main(["sample", "runs/gan", "--count", "7", "--out", "s.npy"]) == 0
    assert_same(torch.from_numpy(np.load("s.npy")), sample("runs/gan/checkpoint.pt", 7))
    assert cli.main(["sample", "runs/gan", "--out", "s.npy"]) == 1
    assert cli.main(["sample", "runs/gan", "--last"]) == 0 and Path("samples.png").read_bytes().startswith(b"\x89PNG")
