"""What users do to an optimizer that its authors did not: other units, other rates, trained weights, schedulers.

python -m benchmarks.gans.traps
"""

import statistics
import warnings

import torch
from torch import nn
from torch.nn.utils.parametrize import register_parametrization

from benchmarks.common import REPORTED_SEEDS, Trials, publish, spread, table
from benchmarks.gans.zoo.classic import Dcgan, Mlp
from torch_vrhalpern import VRHalpernSOAP

NETWORKS = {"Mlp": Mlp, "Dcgan": Dcgan}
SEEDS = REPORTED_SEEDS[:3]
CHANGES = {
    "Weight matrices stored 50 times larger": {"stored": 50},
    "Stored 10 times smaller": {"stored": 0.1},
    "Each network's last layer starts at zero": {"zero": True},
    "Four times the default lr": {"lr": 1.2e-2},
    "A quarter of it": {"lr": 7.5e-4},
    "`total_steps` given": {"fade": True},
    "`OneCycleLR` as it comes, up to the default lr": {"one_cycle": True},
}


class StoredTimes(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, stored):
        return stored / self.factor

    def right_inverse(self, weight):
        return weight * self.factor


def _layers(network):
    return [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d)]


def _averaged_score(subject, optimizer):
    with torch.random.fork_rng(), optimizer.averaged():
        torch.manual_seed(0)
        return subject.score()


def trial(network, seed, stored=1, zero=False, fade=False, one_cycle=False, **options):
    """The distance at the end. For the ordinary run, also the worst just after new optimizers have taken over."""
    torch.manual_seed(seed)
    subject, built = NETWORKS[network](), {}
    for player in subject.generator, subject.critic:
        layers = _layers(player)
        if zero:
            nn.init.zeros_(layers[-1].weight)
        for layer in layers if stored != 1 else ():
            register_parametrization(layer, "weight", StoredTimes(stored))

    def optimizer_for(params, role):
        built[role] = VRHalpernSOAP(params, role=role, total_steps=subject.steps if fade else None, **options)
        if one_cycle:
            scheduler = torch.optim.lr_scheduler.OneCycleLR(built[role], 3e-3, subject.steps + 1)
            built[role].register_step_post_hook(lambda *_: scheduler.step())
        return built[role]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
        subject.train(optimizer_for, subject.steps)
    result = {"distance": _averaged_score(subject, built["generator"])}
    if stored == 1 and not (zero or fade or one_cycle or options):
        for optimizer in built.values():
            optimizer.keep_average()
        built.clear()
        later = []
        for steps in 5, 10, 35, 50:
            subject.train(lambda params, role: built.get(role) or optimizer_for(params, role), steps)
            later.append(_averaged_score(subject, built["generator"]))
        result["taken_over"] = max(later)
    return result


def main():
    trials = Trials("traps", trial)
    trials.prepare([{"network": name} | change for name in NETWORKS for change in ({}, *CHANGES.values())], SEEDS)
    rows = {label: [label] for label in ("The ordinary run's distance", *CHANGES, "New optimizers on its weights")}
    first, *_, last = rows.values()
    for name in NETWORKS:
        ordinary = trials.over({"network": name}, SEEDS)
        usual = statistics.median(result["distance"] for result in ordinary)
        first.append(spread(result["distance"] for result in ordinary))
        for label, change in CHANGES.items():
            results = trials.over({"network": name} | change, SEEDS)
            rows[label].append(spread((result["distance"] / usual for result in results), ".2f"))
        last.append(spread((result["taken_over"] / result["distance"] for result in ordinary), ".2f"))
    publish("traps", table(["Over the ordinary run", *(each.title for each in NETWORKS.values())], rows.values()))


if __name__ == "__main__":
    main()
