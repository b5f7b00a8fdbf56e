"""GAN runs with faults put in on purpose."""

import functools
import warnings

import torch
from sklearn.datasets import load_digits

from benchmarks.gans.zoo.classic import Dcgan, Mlp, SpectralResnet, WganGp
from benchmarks.gans.zoo.member import SCORED
from benchmarks.gans.zoo.signals import Signals
from torch_vrhalpern import VRHalpernSOAP
from torch_vrhalpern.recipes.gan.pictures._distances import frechet_distance


@functools.cache
def digits():
    return torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1


class Digits(Mlp):
    """Small MLPs on scikit-learn's digits, scored in pixels."""

    title, steps, batch_size = "MLPs on digits", 1000, 64

    def __init__(self):
        super().__init__(width=96, side=8)

    def real(self):
        return digits()[torch.randint(len(digits()), (self.batch_size,))]

    @torch.no_grad()
    def samples(self, count=SCORED):
        return self.generator(torch.randn(count, self.latent))

    def score(self):
        return frechet_distance(digits().flatten(1), self.samples().flatten(1))


# Each network, its steps, and a good lr for Adam with the critic's share of it.
NETWORKS = {
    "Digits": (Digits, 1000, 2e-3, 0.5),
    "Mlp": (Mlp, 1000, 2e-3, 0.5),
    "Dcgan": (Dcgan, 800, 4e-3, 0.5),
    "WganGp": (WganGp, 600, 8e-3, 0.25),
    "Signals": (Signals, 800, 4e-3, 0.5),
    "SpectralResnet": (SpectralResnet, 600, 4e-3, 0.5),
}
HELD_OUT = ("Signals", "SpectralResnet")

# `generator` and `critic` multiply that player's usual lr.
FAULTS = {
    "ours": {},
    "ours, twice the lr": {"generator": 2, "critic": 2},
    "ours, half the lr": {"generator": 0.5, "critic": 0.5},
    "ours, four times the batch": {"batch": 4},
    "ours, lr too low": {"generator": 0.02, "critic": 0.02},
    "ours, lr too high": {"generator": 50, "critic": 50},
    "ours, slow generator": {"generator": 0.02},
    "ours, slow critic": {"critic": 0.01},
    "ours, fast critic without pull": {"critic": 8, "anchor_pull": 0.0},
    "ours, momentum": {"beta1": 0.95},
    "Adam": {"adam": True},
    "Adam, half the lr": {"adam": True, "generator": 0.5, "critic": 0.5},
    "Adam, lr too low": {"adam": True, "generator": 0.02, "critic": 0.02},
    "Adam, lr too high": {"adam": True, "generator": 20, "critic": 20},
    "Adam, slow generator": {"adam": True, "generator": 0.02},
    "Adam, slow critic": {"adam": True, "critic": 0.01},
    "Adam, momentum": {"adam": True, "beta1": 0.95},
    "Adam, frozen critic": {"adam": True, "critic": 0.0},
}


class Run:
    """Both kinds of optimizer are scored by the same running average of the generator's weights."""

    def __init__(self, network, seed, adam=False, generator=1.0, critic=1.0, beta1=0.0, batch=1, **options):
        torch.manual_seed(seed)
        member, self.length, lr, share = NETWORKS[network]
        self.subject, self.steps = member(), 0
        self.subject.batch_size *= batch
        players = {"generator": (self.subject.generator, generator), "critic": (self.subject.critic, critic)}
        self.optimizers = {}
        for role, (player, factor) in players.items():
            if adam:
                rate = lr * factor * (share if role == "critic" else 1)
                self.optimizers[role] = torch.optim.Adam(player.parameters(), rate, (beta1, 0.99))
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* seems to have Adam's settings")
                self.optimizers[role] = VRHalpernSOAP(
                    player.parameters(), 3e-3 * factor, role=role, betas=(beta1, 0.95), **options
                )
        self.weights = [weight.detach() for weight in self.subject.generator.parameters()]
        self.average = [weight.clone() for weight in self.weights]
        self.optimizers["generator"].register_step_post_hook(self._update_average)

    def _update_average(self, *_):
        self.steps += 1
        torch._foreach_lerp_(self.average, self.weights, 21 / (self.steps + 20))

    def train(self, steps):
        self.subject.train(lambda _, role: self.optimizers[role], steps)

    def averaged(self, function):
        """`function()` with the average in the generator, leaving no trace on the run."""
        with torch.random.fork_rng():
            torch.manual_seed(0)
            iterate = [weight.clone() for weight in self.weights]
            torch._foreach_copy_(self.weights, self.average)
            result = function()
            torch._foreach_copy_(self.weights, iterate)
        return result
