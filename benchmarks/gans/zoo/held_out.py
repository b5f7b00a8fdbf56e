"""GANs that have had no part in choosing any default."""

import torch
from torch import nn
from torch.nn.functional import pixel_shuffle, relu, softplus

from benchmarks.gans.zoo.member import Member


class _Attention(nn.Module):
    """Two post-norm transformer layers, with a position embedding of shape (1, tokens, width)."""

    def __init__(self, tokens, width):
        super().__init__()
        self.places = nn.Parameter(nn.init.trunc_normal_(torch.empty(1, tokens, width), std=0.02))
        self.layers = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, batch_first=True) for _ in range(2))
        )

    def forward(self, tokens):
        return self.layers(tokens + self.places)


class _TokenGenerator(nn.Module):
    def __init__(self, latent, width):
        super().__init__()
        self.start, self.attention, self.patches = (
            nn.Linear(latent, 16 * width),
            _Attention(16, width),
            nn.Linear(width, 16),
        )

    def forward(self, noise):
        patches = self.patches(self.attention(self.start(noise).unflatten(1, (16, -1))))
        return pixel_shuffle(patches.mT.unflatten(2, (4, 4)), 4).tanh()


class _TokenCritic(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.patches, self.attention, self.output = (
            nn.Conv2d(1, width, 6, 4, 1),
            _Attention(17, width),
            nn.Linear(width, 1),
        )
        self.token = nn.Parameter(torch.zeros(1, 1, width))

    def forward(self, pictures):
        tokens = torch.cat([self.token.expand(len(pictures), -1, -1), self.patches(pictures).flatten(2).mT], 1)
        return self.output(self.attention(tokens)[:, 0])


class VisionTransformer(Member):
    """After Lee et al.'s ViTGAN: overlapping patches and a class token, with plain attention and the hinge loss."""

    title, steps = "Vision transformers", 600
    source = {"lr": 2e-3, "beta1": 0.0, "beta2": 0.99}

    def __init__(self, width=24):
        self.generator, self.critic = _TokenGenerator(self.latent, width), _TokenCritic(width)

    def critic_loss(self, real, fake):
        return relu(1 - self.critic(real)).mean() + relu(1 + self.critic(fake)).mean()

    def generator_loss(self, real, fake):
        return -self.critic(fake).mean()


class Separable(Member):
    """Depthwise and 1x1 convolutions, under Jolicoeur-Martineau's relativistic average loss."""

    title, steps = "Separable convolutions", 700
    source = {"lr": 2e-4, "beta1": 0.5, "beta2": 0.999}

    def __init__(self, width=16):
        def block(inputs, outputs, stride=1):
            return nn.Conv2d(inputs, inputs, 3, stride, 1, groups=inputs), nn.Conv2d(inputs, outputs, 1), nn.SiLU()

        self.generator = nn.Sequential(
            *(nn.Linear(self.latent, 32 * width), nn.Unflatten(1, (2 * width, 4, 4)), nn.BatchNorm2d(2 * width)),
            *(*block(2 * width, 2 * width), nn.Upsample(scale_factor=2), *block(2 * width, width)),
            *(nn.BatchNorm2d(width), nn.Conv2d(width, 4, 3, 1, 1), nn.PixelShuffle(2), nn.Tanh()),
        )
        self.critic = nn.Sequential(
            *(nn.Conv2d(1, width, 4, 2, 1), nn.SiLU(), *block(width, 2 * width, 2), *block(2 * width, 2 * width)),
            *(nn.Flatten(), nn.Linear(32 * width, 1)),
        )

    def critic_loss(self, real, fake):
        on_real, on_fake = self.critic(real), self.critic(fake)
        return softplus(on_fake.mean() - on_real).mean() + softplus(on_fake - on_real.mean()).mean()

    def generator_loss(self, real, fake):
        return self.critic_loss(fake, real)
