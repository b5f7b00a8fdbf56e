"""What test_distributed.py runs under torchrun. Each scenario also runs in one process, for comparison."""

import os
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from helpers import OPTIMIZERS, Duel, Loop, flat, loader_of, make, network, scoring_quickly
from torch.utils.data import DataLoader, DistributedSampler

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, RobustConfig, train_gan, train_robust

RANK, RANKS = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def own_loop(name):
    model = network()
    if RANKS > 1:
        model = torch.nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
    torch.manual_seed(RANK)
    loop = Loop(name, model, seed=None)
    loss = loop.loss
    loop.loss = lambda rows: loss(torch.arange(24)[rows][RANK::RANKS])
    return flat(loop.run(14).model)


def fitted(name, folder=None, **options):
    """25 samples: the last batch has one, so one rank has nothing."""
    game = Duel()
    for param in game.parameters():
        param.data += RANK
    torch.manual_seed(RANK)
    if name == "Adam":
        optimizer = [torch.optim.Adam([group]) for group in game.param_groups()]
    else:
        size = {"num_samples": 25} if "num_samples" in OPTIMIZERS[name][1] else {}
        optimizer = make(name, game.param_groups(), seed=None, **size)
    result = vh.fit(game, optimizer, loader_of(25, shuffle=True), 3, folder, progress=False, **options)
    return flat(game), result.sample_evaluations, result.losses


def caught(function):
    try:
        function()
    except (ValueError, vh.NonFiniteError, SystemExit, FileExistsError) as error:
        return f"{type(error).__name__}: {error}"


def nan_on_one_rank():
    game = Duel()
    optimizer, (x, y) = make("VRHalpernAdam", game.param_groups()), next(iter(loader_of()))
    error = caught(lambda: optimizer.step(game.closure((x * (float("nan") if RANK else 1), y))))
    return error, torch.equal(flat(game), flat(Duel()))


def all_reduces(name, **options):
    game = Duel()
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as counted:
        vh.fit(game, make(name, game.param_groups(), **options), loader_of(), 3, progress=False)
    return counted.call_count


def sharded():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    vh.VRHalpernAdam(fully_shard(network(), mesh=init_device_mesh("cpu", (2,))).named_parameters())


def flattened():
    from torch.distributed.fsdp import FullyShardedDataParallel

    vh.VRHalpernSOAP(FullyShardedDataParallel(network(), device_id=torch.device("cpu")).parameters(), role="model")


def zero_redundancy():
    from torch.distributed.optim import ZeroRedundancyOptimizer

    ZeroRedundancyOptimizer(network().parameters(), vh.VRHalpernSOAP, role="model")


def on_unequal_machines():
    """The second rank's square roots are off in their last digits. The first also trains a network of its own."""
    loop, sqrt = (
        Loop("VRHalpernSOAP-by-shape", torch.nn.parallel.DistributedDataParallel(network())),
        torch._foreach_sqrt,
    )
    alone = Loop("VRHalpernSOAP-by-shape")
    with mock.patch("torch._foreach_sqrt", lambda each: torch._foreach_mul(sqrt(each), 1 + 1e-9 * RANK)):
        for _ in range(40):
            loop.step()
            if RANK == 0:
                alone.step()
    iterate = flat(loop.model)
    loop.optimizer.eval()
    return torch.cat([iterate, flat(loop.model)])


def padded():
    game, dataset = Duel(), loader_of().dataset
    vh.fit(game, make("VRHalpern", game.param_groups()), DataLoader(dataset, sampler=DistributedSampler(dataset)))


def own_networks():
    """The trained weights, from networks that each rank has drawn differently."""
    torch.manual_seed(RANK)
    generator, critic, model = (
        torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.BatchNorm1d(8), torch.nn.Linear(8, outputs))
        for outputs in (3, 1, 2)
    )
    data = [(row, int(row[0] > 0)) for row in torch.randn(80, 3, generator=torch.Generator().manual_seed(0))]
    train_gan(GanConfig(evaluations=128), "own gan", generator=generator, critic=critic, data=data, progress=False)
    train_robust(RobustConfig(evaluations=128), "own model", model=model, data=data, progress=False)
    return [weight.detach() for network in (generator, model) for weight in network.parameters()]


def terminate_second_rank(step):
    if step == 6 and RANK == 1:
        os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    # The command starts and ends a group of its own.
    sys.argv = ["vrhalpern", "train", "robust", "--epochs", "1", "--hidden", "16", "--out", "robust"]
    with scoring_quickly():
        assert caught(lambda: runpy.run_module("torch_vrhalpern", run_name="__main__")) == "SystemExit: 0"
    dist.init_process_group("gloo", Path("store").absolute().as_uri(), rank=RANK, world_size=RANKS)
    results = {
        "own loop": {name: own_loop(name) for name in OPTIMIZERS},
        "fit": {name: fitted(name) for name in (*OPTIMIZERS, "Adam")},
        "stopped": caught(lambda: fitted("VRHalpern", "stopped", on_step=terminate_second_rank)),
        "taken": caught(lambda: fitted("VRHalpern", "stopped")),
        "nan": nan_on_one_rank(),
        "all-reduces": [
            all_reduces("VRHalpern"),
            all_reduces("VRHalpernAdam", alternate=False),
            all_reduces("VRHalpernAdam"),
        ],
        "sharded": caught(sharded),
        "padded": caught(padded),
        "flattened": caught(flattened),
        "zero": caught(zero_redundancy),
        "replicas": on_unequal_machines(),
    }
    for data in "digits", "diabetes":
        with scoring_quickly():
            assert cli.main(["train", "gan", "--data", data, "--epochs", "1", "--hidden", "16", "--out", data]) == 0
    with scoring_quickly():
        results["own networks"] = own_networks()
    torch.save(results, f"rank{RANK}.pt")
    dist.destroy_process_group()
