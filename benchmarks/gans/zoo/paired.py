"""Two networks that turn one picture into another, with a pixel loss beside a critic of patches."""

import torch
from torch import nn
from torch.nn.functional import l1_loss, relu, softplus

from benchmarks.gans.zoo.classic import start_as_dcgan
from benchmarks.gans.zoo.member import Member


def patch_critic(channels, width=16):
    layers = nn.Sequential(
        *(nn.Conv2d(channels, width, 4, 2, 1), nn.LeakyReLU(0.2)),
        *(nn.Conv2d(width, 2 * width, 4, 2, 1, bias=False), nn.BatchNorm2d(2 * width), nn.LeakyReLU(0.2)),
        nn.Conv2d(2 * width, 1, 3, 1, 1),
    )
    return start_as_dcgan(layers)


class _UNet(nn.Module):
    def __init__(self, width=16):
        super().__init__()

        def down(inputs, outputs):
            layer = nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False)
            return nn.Sequential(nn.LeakyReLU(0.2), layer, nn.BatchNorm2d(outputs))

        def up(inputs, outputs):
            layer = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1, bias=False)
            return nn.Sequential(nn.ReLU(), layer, nn.BatchNorm2d(outputs))

        self.down = nn.ModuleList([nn.Conv2d(1, width, 4, 2, 1), down(width, 2 * width), down(2 * width, 2 * width)])
        self.up = nn.ModuleList([up(2 * width, 2 * width).append(nn.Dropout(0.5)), up(4 * width, width)])
        self.last = nn.Sequential(nn.ReLU(), nn.ConvTranspose2d(2 * width, 1, 4, 2, 1), nn.Tanh())

    def forward(self, x):
        skipped = []
        for layer in self.down:
            skipped.append(x := layer(x))
        for layer, earlier in zip(self.up, skipped[-2::-1]):
            x = torch.cat([layer(x), earlier], 1)
        return self.last(x)


def _silhouettes(pictures):
    return (pictures > -0.8).float() * 2 - 1


class Pix2pix(Member):
    """Isola et al.: a U-Net paints a garment into its silhouette, under 100 times the L1 loss."""

    title, steps = "pix2pix", 700
    source = {"lr": 2e-4, "beta1": 0.5, "beta2": 0.999}

    def __init__(self):
        self.generator, self.critic = start_as_dcgan(_UNet()), patch_critic(2)

    def fake(self, real):
        return self.generator(_silhouettes(real))

    def _judged(self, real, shown):
        return self.critic(torch.cat([_silhouettes(real), shown], 1))

    def critic_loss(self, real, fake):
        return (softplus(-self._judged(real, real)).mean() + softplus(self._judged(real, fake)).mean()) / 2

    def generator_loss(self, real, fake):
        return softplus(-self._judged(real, fake)).mean() + 100 * l1_loss(fake, real)


class Autoencoder(Member):
    """As in Esser et al., without the codebook and the perceptual loss: GroupNorm, swish, L1 and a hinge loss."""

    title, steps = "Autoencoder with a critic", 700
    source = {"lr": 4.5e-6 * 32, "beta1": 0.5, "beta2": 0.9}

    def __init__(self, width=16, code=8):
        def normed(channels):
            return nn.GroupNorm(4, channels), nn.SiLU()

        self.generator = nn.Sequential(
            *(nn.Conv2d(1, width, 3, 2, 1), *normed(width), nn.Conv2d(width, 2 * width, 3, 2, 1), *normed(2 * width)),
            *(nn.Flatten(), nn.Linear(32 * width, code), nn.Linear(code, 32 * width), nn.Unflatten(1, (-1, 4, 4))),
            *(*normed(2 * width), nn.Upsample(scale_factor=2), nn.Conv2d(2 * width, width, 3, 1, 1), *normed(width)),
            *(nn.Conv2d(width, 4, 3, 1, 1), nn.PixelShuffle(2)),
        )
        self.critic = patch_critic(1)

    def fake(self, real):
        return self.generator(real)

    def critic_loss(self, real, fake):
        return (relu(1 - self.critic(real)).mean() + relu(1 + self.critic(fake)).mean()) / 2

    def generator_loss(self, real, fake):
        return l1_loss(fake, real) - 0.1 * self.critic(fake).mean()
