"""Networks that reconstruct their input, with an adversarial loss beside the main one."""

import torch
from torch import nn
from torch.nn.functional import avg_pool1d, l1_loss, mse_loss, relu
from torch.nn.utils.parametrizations import weight_norm

from benchmarks.gans.zoo.member import SCORED, Member
from benchmarks.gans.zoo.paired import patch_critic
from benchmarks.gans.zoo.signals import plucks


class _Quantised(nn.Module):
    """Sixteen codes for each picture, from a codebook of 256."""

    def __init__(self, width=16, code=8):
        super().__init__()

        def normed(channels):
            return nn.GroupNorm(4, channels), nn.SiLU()

        self.encoder = nn.Sequential(
            *(nn.Conv2d(1, width, 3, 2, 1), *normed(width), nn.Conv2d(width, 2 * width, 3, 2, 1), *normed(2 * width)),
            nn.Conv2d(2 * width, code, 1),
        )
        self.codebook = nn.Embedding(256, code)
        nn.init.uniform_(self.codebook.weight, -1 / 256, 1 / 256)
        self.decoder = nn.Sequential(
            *(nn.Conv2d(code, 2 * width, 3, 1, 1), *normed(2 * width), nn.Upsample(scale_factor=2)),
            *(nn.Conv2d(2 * width, width, 3, 1, 1), *normed(width), nn.Conv2d(width, 4, 3, 1, 1), nn.PixelShuffle(2)),
        )

    def forward(self, pictures):
        latent = self.encoder(pictures).movedim(1, -1)
        codes = self.codebook(torch.cdist(latent.detach().flatten(1, 2), self.codebook.weight.detach()).argmin(-1))
        codes = codes.view_as(latent)
        self.loss = mse_loss(codes, latent.detach()) + 0.25 * mse_loss(latent, codes.detach())
        return self.decoder((latent + (codes - latent).detach()).movedim(-1, 1))


class Tokenizer(Member):
    """Esser et al.'s VQGAN, without the perceptual loss. The critic's losses are multiplied by 0 for 300 steps."""

    title, steps = "VQGAN with a late critic", 700
    source = {"lr": 4.5e-6 * 32, "beta1": 0.5, "beta2": 0.9}

    def __init__(self):
        self.generator, self.critic = _Quantised(), patch_critic(1)

    def fake(self, real):
        return self.generator(real)

    def critic_loss(self, real, fake):
        return (self.step >= 300) * (relu(1 - self.critic(real)).mean() + relu(1 + self.critic(fake)).mean()) / 2

    def generator_loss(self, real, fake):
        return l1_loss(fake, real) + self.generator.loss - 0.1 * (self.step >= 300) * self.critic(fake).mean()


def _spectrogram(signals):
    """Log magnitudes: 17 frequencies in 16 frames."""
    frames = torch.stft(signals[:, 0], 32, 8, window=torch.hann_window(32), return_complex=True)
    return frames.abs().clamp(min=1e-2).log()[..., :-1]


class _WaveCritic(nn.Module):
    """It sees the signal pooled by `scale`, and folded into `period` interleaved signals."""

    def __init__(self, scale, period, width=8):
        super().__init__()
        self.scale, self.period = scale, period
        shapes = (1, width, 7, 2, 3), (width, 2 * width, 5, 2, 2), (2 * width, 1, 3, 1, 1)
        self.layers = nn.ModuleList(weight_norm(nn.Conv1d(*shape)) for shape in shapes)

    def forward(self, signals):
        x, features = avg_pool1d(signals, self.scale).unflatten(2, (-1, self.period)).mT.flatten(0, 2)[:, None], []
        for layer in self.layers:
            features.append(layer(x))
            x = nn.functional.leaky_relu(features[-1], 0.1)
        return features


class Vocoder(Member):
    """Kong et al.'s HiFi-GAN: three critics in one optimizer, with feature matching and 45 times the spectral loss."""

    title, steps, batch_size = "Vocoder with three critics", 500, 16
    source = {"lr": 2e-4, "beta1": 0.8, "beta2": 0.99}

    def __init__(self, width=16):
        layers = (
            nn.ConvTranspose1d(2 * width, 2 * width, 8, 4, 2),
            nn.ConvTranspose1d(2 * width, width, 4, 2, 1),
            nn.Conv1d(width, 1, 7, padding=3),
        )
        self.generator = nn.Sequential(
            weight_norm(nn.Conv1d(17, 2 * width, 7, padding=3)),
            *(part for layer in layers for part in (nn.LeakyReLU(0.1), weight_norm(layer))),
            nn.Tanh(),
        )
        self.critic = nn.ModuleList([_WaveCritic(1, 1), _WaveCritic(2, 1), _WaveCritic(1, 2)])

    def real(self):
        return plucks(self.batch_size)

    def fake(self, real):
        return self.generator(_spectrogram(real))

    def critic_loss(self, real, fake):
        return sum((each(real)[-1] - 1).square().mean() + each(fake)[-1].square().mean() for each in self.critic)

    def generator_loss(self, real, fake):
        loss = 45 * l1_loss(_spectrogram(fake), _spectrogram(real))
        for each in self.critic:
            seen = each(fake)
            with torch.no_grad():
                wanted = each(real)
            loss = loss + (seen[-1] - 1).square().mean() + 2 * sum(map(l1_loss, seen, wanted))
        return loss

    @torch.no_grad()
    def samples(self, count=SCORED):
        return self.fake(plucks(count))

    @torch.no_grad()
    def score(self):
        real = plucks(SCORED)
        return float(l1_loss(_spectrogram(self.fake(real)), _spectrogram(real)))
