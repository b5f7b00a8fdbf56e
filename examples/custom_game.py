"""A GAN of your own as a GameModule: it learns a two-dimensional Gaussian."""

import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader

from torch_vrhalpern import GameModule, VRHalpernAdam, fit


class SmallGan(GameModule):
    def __init__(self):
        super().__init__()
        self.generator = nn.Linear(2, 2)
        self.critic = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0))

    def players(self):
        return {"generator": self.generator, "critic": self.critic}

    def losses(self, real):
        # One loss per sample for each player. No detach is needed: each gets the gradient of its own loss alone.
        on_fake = self.critic(self.generator(torch.randn(len(real), 2)))
        return {"generator": softplus(-on_fake), "critic": softplus(-self.critic(real)) + softplus(on_fake)}


torch.manual_seed(0)
points = torch.tensor([2.0, -1.0]) + torch.tensor([0.5, 1.5]) * torch.randn(4096, 2)
game = SmallGan()
optimizer = VRHalpernAdam(game.param_groups(), lr=1e-2)
fit(game, optimizer, DataLoader(points, batch_size=128, shuffle=True), epochs=25, log_dir="runs/custom", overwrite=True)

with torch.no_grad():
    samples = game.generator(torch.randn(10_000, 2))
print("mean {:.2f} {:.2f}, wanted 2 -1".format(*samples.mean(0)))
print("deviation {:.2f} {:.2f}, wanted 0.5 1.5".format(*samples.std(0)))
