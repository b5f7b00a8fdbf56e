"""A two-player GAN in Lightning, with manual optimization: it learns a two-dimensional Gaussian."""

import lightning
import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader

from torch_vrhalpern import VRHalpernAdam


class Gan(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.generator = nn.Linear(2, 2)
        self.critic = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1))

    def configure_optimizers(self):
        return [VRHalpernAdam(player.parameters(), lr=1e-2, modules=self) for player in (self.critic, self.generator)]

    def critic_loss(self, real):
        return (softplus(-self.critic(real)) + softplus(self.critic(self.generator(torch.randn_like(real))))).mean()

    def generator_loss(self, real):
        return softplus(-self.critic(self.generator(torch.randn_like(real)))).mean()

    def training_step(self, real):
        for optimizer, loss_of in zip(self.optimizers(), (self.critic_loss, self.generator_loss)):

            def closure():
                loss = loss_of(real)
                self.manual_backward(loss)
                return loss

            self.toggle_optimizer(optimizer)
            optimizer.step(closure=closure)
            self.untoggle_optimizer(optimizer)


torch.manual_seed(0)
points = torch.tensor([2.0, -1.0]) + 0.5 * torch.randn(4096, 2)
gan, trainer = Gan(), lightning.Trainer(max_epochs=15, logger=False, enable_checkpointing=False)
trainer.fit(gan, DataLoader(points, batch_size=128, shuffle=True))

with torch.no_grad(), trainer.optimizers[1].averaged():
    print("mean {:.2f} {:.2f}, wanted 2 -1".format(*gan.generator(torch.randn(10_000, 2)).mean(0)))
