"""Two gloo ranks on loopback, against one process."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
import two_ranks
from helpers import OPTIMIZERS, ROOT, rounding


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "PYTHONPATH": str(ROOT / "tests"),
    }
    done = subprocess.run(
        [*launcher, *address, *arguments], env=environment, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def assert_close(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=1e-10)


def test_two_ranks():
    # One test, since starting the ranks takes longer than everything that they do.
    assert torchrun(two_ranks.__file__).count("tensorboard --logdir") == 3
    for data in "robust", "digits", "diabetes":
        assert json.loads(Path(data, "metrics.json").read_text())["epochs"] == 1
        assert Path(data, "report.html").exists() == (data == "diabetes")
    ranks = [torch.load(f"rank{rank}.pt", weights_only=True) for rank in range(2)]
    assert_close(ranks[0]["own networks"], ranks[1]["own networks"])
    assert torch.equal(ranks[0]["fit"]["VRHalpern-tuned"][0], ranks[1]["fit"]["VRHalpern-tuned"][0])
    own_loop = {name: two_ranks.own_loop(name) for name in OPTIMIZERS}
    fitted = {name: two_ranks.fitted(name) for name in (*OPTIMIZERS, "Adam")}
    for results in ranks:
        for name, expected in own_loop.items():
            torch.testing.assert_close(results["own loop"][name], expected, rtol=0, atol=max(1e-10, rounding(name)))
        for name, expected in fitted.items():
            torch.testing.assert_close(results["fit"][name], expected, rtol=0, atol=max(1e-10, rounding(name)))
        assert results["stopped"] == "SystemExit: 143"
        assert "already holds a run" in results["taken"]
        assert "non-finite gradient for first.0.weight" in results["nan"][0] and results["nan"][1]
        assert results["all-reduces"] == [12, 12, 24]
        assert "0.weight: it is sharded" in results["sharded"]
        assert "flattened by FSDP" in results["flattened"] and "ZeroRedundancyOptimizer would" in results["zero"]
        assert torch.equal(results["replicas"], ranks[0]["replicas"])
        assert "DistributedSampler pads" in results["padded"]
    assert len(list(Path("stopped").glob("events.*"))) == 1
    assert torch.load("stopped/checkpoint.pt", weights_only=True)["counts"]["steps"] == 7
    assert_close(two_ranks.fitted("VRHalpern", "stopped", resume=True)[0], fitted["VRHalpern"][0])
