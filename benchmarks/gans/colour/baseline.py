"""A lean DCGAN in a plain loop, as a practised user would write it for a CPU. It uses none of the trainer's code."""

import copy
import itertools
import time

import torch
from torch import nn
from torch.nn.functional import softplus

from torch_vrhalpern import VRHalpernSOAP

WIDTH, HIDDEN, LATENT, BATCH = 32, 256, 64, 32
PENALTY_EVERY = 4


def networks():
    widths = [4 * WIDTH, 2 * WIDTH, WIDTH, 3]
    generator = [nn.Linear(LATENT, HIDDEN), nn.LeakyReLU(0.2), nn.Linear(HIDDEN, 16 * widths[0], bias=False)]
    generator.append(nn.Unflatten(1, (widths[0], 4, 4)))
    for wide, narrow in itertools.pairwise(widths):
        generator += [nn.BatchNorm2d(wide), nn.ReLU(True), nn.ConvTranspose2d(wide, narrow, 4, 2, 1, bias=narrow == 3)]
    critic = []
    for narrow, wide in itertools.pairwise(widths[::-1]):
        critic += [nn.Conv2d(narrow, wide, 4, 2, 1), nn.LeakyReLU(0.2, True)]
    critic += [nn.Flatten(), nn.Linear(16 * widths[0], HIDDEN), nn.LeakyReLU(0.2), nn.Linear(HIDDEN, 1)]
    both = nn.Sequential(*generator, nn.Tanh()), nn.Sequential(*critic)
    return [network.to(memory_format=torch.channels_last) for network in both]


def optimizers_for(generator, critic, method, lr, share):
    """With each, the key of its groups that fades."""
    if method == "adam":
        pairs = (generator, lr), (critic, lr * share)
        return [torch.optim.Adam(net.parameters(), rate, (0.0, 0.99), fused=True) for net, rate in pairs], "lr"
    pairs = (generator, "generator"), (critic, "critic")
    return [VRHalpernSOAP(net.parameters(), lr, role=role) for net, role in pairs], "lr_share"


def train(images, seconds, seed, method, lr, share=None, penalty=0.5):
    """All the seconds go into steps, which fade as the trainer's do. Returns the averaged generator, and the steps."""
    torch.manual_seed(seed)
    images, (generator, critic) = (2 * images - 1).contiguous(memory_format=torch.channels_last), networks()
    optimizers, key = optimizers_for(generator, critic, method, lr, share)
    groups = [optimizer.param_groups[0] for optimizer in optimizers]
    average, rates, began, steps = copy.deepcopy(generator), [group[key] for group in groups], time.process_time(), 0
    while (done := (time.process_time() - began) / seconds) < 1:
        steps += 1
        for group, rate in zip(groups, rates):
            group[key] = rate * min(1, max(0.02, 2 * (1 - done)))
        real = images[torch.randint(len(images), (BATCH,))]
        real = real.flip(3).where(torch.rand(BATCH, 1, 1, 1) < 0.5, real)
        _step(generator, critic, *optimizers, real, penalty * PENALTY_EVERY * (steps % PENALTY_EVERY == 0))
        with torch.no_grad():
            torch._foreach_lerp_(list(average.parameters()), list(generator.parameters()), 21 / (steps + 20))
    torch.optim.swa_utils.update_bn(torch.randn(2048, LATENT).split(256), average)
    return average.eval(), steps


def _step(generator, critic, for_generator, for_critic, real, penalty):
    """The relativistic loss. One pass through the generator serves both players."""
    fake = generator(torch.randn(BATCH, LATENT))
    both = torch.cat([real, fake.detach()]).contiguous(memory_format=torch.channels_last).requires_grad_(penalty > 0)
    on_real, on_fake = critic(both).chunk(2)
    loss = softplus(on_fake - on_real).mean()
    if penalty:
        (slopes,) = torch.autograd.grad(on_real.sum() + on_fake.sum(), both, create_graph=True)
        loss = loss + penalty * slopes.square().sum((1, 2, 3)).mean()
    for_critic.zero_grad()
    loss.backward(inputs=list(critic.parameters()))
    for_critic.step()
    for_generator.zero_grad()
    softplus(on_real.detach() - critic(fake)).mean().backward(inputs=list(generator.parameters()))
    for_generator.step()


@torch.no_grad()
def pieces(generator, count):
    noise = torch.randn(count, LATENT, generator=torch.Generator().manual_seed(0))
    return [generator(some) / 2 + 0.5 for some in noise.split(100)]
