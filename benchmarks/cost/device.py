"""Whole training steps on one device, beside fused Adam: their time, kernel launches, and waits for the device.

python -m benchmarks.cost.device --device cuda
"""

import argparse
import itertools
import platform
import statistics
import time

import torch
import torchvision
from torch import nn
from torch.nn.functional import cross_entropy, softplus

from benchmarks.common import publish, table
from benchmarks.cost.calls import counted
from torch_vrhalpern import VRHalpernSOAP

SECONDS = 60  # for each network, after its warm-up
BUILDERS = {
    "adam": lambda network, _: torch.optim.Adam(network.parameters(), 2e-4, (0.5, 0.999), fused=True),
    "ours": lambda network, role: VRHalpernSOAP(network.parameters(), role=role),
}


def mlp_gan():
    def layers(*sizes):
        return [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), nn.LeakyReLU(0.2))][:-1]

    return nn.Sequential(*layers(100, 256, 512, 784), nn.Tanh()), nn.Sequential(*layers(784, 512, 256, 1)), (784,)


def dcgan():
    """PyTorch's tutorial, for 64x64."""
    up, down = [nn.Unflatten(1, (100, 1, 1)), nn.ConvTranspose2d(100, 512, 4, bias=False)], []
    for wide, narrow in (512, 256), (256, 128), (128, 64), (64, 3):
        up += [nn.BatchNorm2d(wide), nn.ReLU(), nn.ConvTranspose2d(wide, narrow, 4, 2, 1, bias=False)]
        normed = [nn.BatchNorm2d(wide)] if narrow > 3 else []
        down[:0] = [nn.Conv2d(narrow, wide, 4, 2, 1, bias=False), *normed, nn.LeakyReLU(0.2)]
    return nn.Sequential(*up, nn.Tanh()), nn.Sequential(*down, nn.Conv2d(512, 1, 4, bias=False)), (3, 64, 64)


def gan_step(networks, build, device, batch_size):
    generator, critic, shape = networks()
    for_generator, for_critic = build(generator.to(device), "generator"), build(critic.to(device), "critic")

    def step():
        real = torch.rand(batch_size, *shape, device=device) * 2 - 1
        fake = generator(torch.randn(batch_size, 100, device=device))
        for_critic.zero_grad()
        (softplus(-critic(real)).mean() + softplus(critic(fake.detach())).mean()).backward()
        for_critic.step()
        for_generator.zero_grad()
        softplus(-critic(fake)).mean().backward()
        for_generator.step()

    return step


def resnet_step(build, device, batch_size, side):
    model = torchvision.models.resnet18().to(device)
    optimizer = build(model, "model")

    def step():
        optimizer.zero_grad()
        outputs = model(torch.randn(batch_size, 3, side, side, device=device))
        cross_entropy(outputs, torch.randint(1000, (batch_size,), device=device)).backward()
        optimizer.step()

    return step


def seconds_of(step, device, steps):
    wait = torch.get_device_module(device).synchronize
    wait()
    began = time.perf_counter()
    for _ in range(steps):
        step()
    wait()
    return (time.perf_counter() - began) / steps


def row(make_step, device):
    """The optimizers take turns of 20 steps, in which every basis is renewed once."""
    steps = [make_step(build) for build in BUILDERS.values()]
    for step, count in zip(steps, (3, 30)):
        seconds_of(step, device, count)
    rounds, end = [], time.perf_counter() + SECONDS
    while not rounds or (time.perf_counter() < end and len(rounds) < 20):
        rounds.append([seconds_of(step, device, 20) for step in steps])
    counts = [counted(lambda step=step: [step() for _ in range(4)]) for step in steps]
    return [
        *(f"{1e3 * statistics.median(each):.3g}" for each in zip(*rounds)),
        f"**{statistics.median(ours / adams for adams, ours in rounds):.2f}**",
        *(" and ".join(f"{count / 4:.0f}" for count in each) for each in zip(*counts)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    device = parser.parse_args().device
    if device.index is not None and device.type != "cpu":
        torch.accelerator.set_device_index(device.index)
    batch_size, side = (16, 64) if device.type == "cpu" else (128, 224)
    networks = {
        "MLP GAN, batches of 128": lambda build: gan_step(mlp_gan, build, device, 128),
        f"DCGAN at 64x64, batches of {batch_size}": lambda build: gan_step(dcgan, build, device, batch_size),
        f"ResNet-18 at {side}x{side}, batches of {batch_size}": lambda build: resnet_step(
            build, device, batch_size, side
        ),
    }
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device.type}, {platform.machine()}"
    header = [f"A whole step ({name})", "Fused Adam, ms", "Ours", "Ratio", "Launches, of each", "Waits, of each"]
    publish(f"device-{device.type}", table(header, [[title, *row(make, device)] for title, make in networks.items()]))


if __name__ == "__main__":
    main()
