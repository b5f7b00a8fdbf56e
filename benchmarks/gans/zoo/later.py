"""GANs that came after our defaults were chosen. `trial.HELD_OUT` lists those that never had a part in them."""

import functools
import os
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle, relu, softplus

from benchmarks.gans.zoo.member import SCORED, Member, PictureDistance, fashion, pictures
from torch_vrhalpern.recipes import load_data


@functools.cache
def _flowers():
    """The pictures from -1 to 1, and the distance from them."""
    data = load_data(str(Path(os.environ["TABLES"], "flowers.zip")), image_size=16)
    distance = PictureDistance(data)
    return distance.pictures, distance


class NarrowFlowers(Member):
    """Narrow convolutions without normalisation, on a few thousand colour photographs."""

    title, steps = "Narrow CNN on flowers", 800
    source = {"lr": 2e-4, "beta1": 0.5, "beta2": 0.999}

    def __init__(self, width=8):
        def up(inputs, outputs):
            return nn.Upsample(scale_factor=2), nn.Conv2d(inputs, outputs, 3, padding=1), nn.ELU()

        def down(inputs, outputs):
            return nn.Conv2d(inputs, outputs, 3, 2, 1), nn.ELU()

        self.generator = nn.Sequential(
            *(nn.Linear(self.latent, 48 * width), nn.Unflatten(1, (3 * width, 4, 4))),
            *(*up(3 * width, 2 * width), *up(2 * width, width), nn.Conv2d(width, 3, 1), nn.Tanh()),
        )
        self.critic = nn.Sequential(
            *(*down(3, 2 * width), *down(2 * width, 3 * width), *down(3 * width, 4 * width)),
            *(nn.Flatten(), nn.Linear(16 * width, 1)),
        )

    def real(self):
        flowers, _ = _flowers()
        return flowers[torch.randint(len(flowers), (self.batch_size,))]

    def score(self):
        return _flowers()[1](self.samples())


class _ProjectionCritic(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.features = nn.Sequential(
            *(nn.Flatten(), nn.Linear(256, width), nn.LeakyReLU(0.2), nn.Linear(width, width), nn.LeakyReLU(0.2))
        )
        self.classes, self.output = nn.Embedding(10, width), nn.Linear(width, 1)
        nn.init.xavier_uniform_(self.classes.weight)

    def forward(self, x, labels):
        features = self.features(x)
        return self.output(features)[:, 0] + (self.classes(labels) * features).sum(1)


class _ConditionalGenerator(nn.Module):
    def __init__(self, latent, width):
        super().__init__()
        self.classes = nn.Embedding(10, latent)
        self.layers = nn.Sequential(
            *(nn.Linear(2 * latent, width), nn.BatchNorm1d(width), nn.ReLU()),
            *(nn.Linear(width, 2 * width), nn.BatchNorm1d(2 * width), nn.ReLU()),
            *(nn.Linear(2 * width, 256), nn.Tanh(), nn.Unflatten(1, (1, 16, 16))),
        )

    def forward(self, noise, labels):
        return self.layers(torch.cat([noise, self.classes(labels)], 1))


class Conditional(Member):
    """Miyato and Koyama's projection critic and the hinge loss, with fully connected networks."""

    title, steps, batch_size = "Conditional MLPs", 1200, 64
    source = {"lr": 2e-4, "beta1": 0.0, "beta2": 0.9}

    def __init__(self, width=96):
        self.generator, self.critic = _ConditionalGenerator(self.latent, width), _ProjectionCritic(width)

    def real(self):
        rows = torch.randint(len(pictures()), (self.batch_size,))
        self.labels = fashion().labels[rows]
        return pictures()[rows]

    def fake(self, real):
        return self.generator(torch.randn(len(real), self.latent), self.labels)

    def critic_loss(self, real, fake):
        return relu(1 - self.critic(real, self.labels)).mean() + relu(1 + self.critic(fake, self.labels)).mean()

    def generator_loss(self, real, fake):
        return -self.critic(fake, self.labels).mean()

    @torch.no_grad()
    def samples(self, count=SCORED):
        pieces = fashion().test_labels[:count].split(250)
        return torch.cat([self.generator(torch.randn(len(labels), self.latent), labels) for labels in pieces])


class _Encoder(nn.Module):
    """One transformer layer over 16 patches."""

    def __init__(self, width):
        super().__init__()
        self.places = nn.Parameter(0.02 * torch.randn(16, width))
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)

    def forward(self, tokens):
        return self.layer(tokens + self.places)


class Transformer(Member):
    """As in Jiang et al.'s TransGAN, with one stage: both players are transformers over patches of 4x4 pixels."""

    title, steps = "Transformers", 700
    source = {"lr": 1e-4, "beta1": 0.0, "beta2": 0.99}

    def __init__(self, width=32):
        self.generator = nn.Sequential(
            nn.Linear(self.latent, 16 * width), nn.Unflatten(1, (16, width)), _Encoder(width), nn.Linear(width, 16)
        )
        self.critic = nn.Sequential(
            nn.Linear(16, width), _Encoder(width), nn.LayerNorm(width), nn.Flatten(), nn.Linear(16 * width, 1)
        )

    def fake(self, real):
        return pixel_shuffle(super().fake(real).mT.unflatten(2, (4, 4)), 4).tanh()

    def _judged(self, shown):
        return self.critic(pixel_unshuffle(shown, 4).flatten(2).mT)

    def critic_loss(self, real, fake):
        return softplus(-self._judged(real)).mean() + softplus(self._judged(fake)).mean()

    def generator_loss(self, real, fake):
        return softplus(-self._judged(fake)).mean()


class _Rows(nn.Module):
    """A GRU over a picture's rows."""

    def __init__(self, inputs, width, outputs):
        super().__init__()
        self.recurrent, self.output = nn.GRU(inputs, width, batch_first=True), nn.Linear(width, outputs)

    def forward(self, rows):
        return self.output(self.recurrent(rows)[0])


class Recurrent(Member):
    """As in Esteban et al.'s RGAN: both players are recurrent, and the critic judges each step."""

    title, steps = "Recurrent", 700

    def __init__(self, width=48):
        self.generator = _Rows(self.latent, width, 16)
        self.critic = nn.Sequential(nn.Flatten(1, 2), _Rows(16, width, 1))

    def fake(self, real):
        return self.generator(torch.randn(len(real), 1, self.latent).expand(-1, 16, -1)).tanh()[:, None]


class LeastSquares(Member):
    """Mao et al.'s loss, with upsampling and group norm in the generator and dropout in the critic."""

    title, steps = "Least squares", 700

    def __init__(self, width=16):
        self.generator = nn.Sequential(
            *(nn.Linear(self.latent, 32 * width), nn.Unflatten(1, (2 * width, 4, 4)), nn.Upsample(scale_factor=2)),
            *(nn.Conv2d(2 * width, width, 3, padding=1), nn.GroupNorm(4, width), nn.LeakyReLU(0.2)),
            *(nn.Upsample(scale_factor=2), nn.Conv2d(width, 1, 3, padding=1), nn.Tanh()),
        )
        self.critic = nn.Sequential(
            *(nn.Conv2d(1, width, 3, 2, 1), nn.LeakyReLU(0.2), nn.Dropout2d(0.1)),
            *(nn.Conv2d(width, 2 * width, 3, 2, 1), nn.LeakyReLU(0.2), nn.Flatten(), nn.Linear(32 * width, 1)),
        )

    def critic_loss(self, real, fake):
        return (self.critic(real) - 1).square().mean() + self.critic(fake).square().mean()

    def generator_loss(self, real, fake):
        return (self.critic(fake) - 1).square().mean()
