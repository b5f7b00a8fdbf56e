"""A HiFi-GAN-style vocoder, from a spectrogram to a waveform. Its three critics share one optimizer."""

import torch
from torch import nn
from torch.nn.functional import avg_pool1d, l1_loss, leaky_relu
from torch.nn.utils.parametrizations import weight_norm

from torch_vrhalpern import VRHalpernSOAP

torch.manual_seed(0)


def tones(count):
    """Decaying tones of 128 samples, in place of your recordings."""
    (pitch, decay), time = torch.rand(2, count, 1, 1), torch.linspace(0, 1, 128)
    return 0.7 * (-4 * decay * time).exp() * (2 * torch.pi * (8 + 24 * pitch) * time).sin()


def spectrogram(waves):
    frames = torch.stft(waves[:, 0], 32, 8, window=torch.hann_window(32), return_complex=True)
    return frames.abs().clamp(min=1e-2).log()[..., :-1]


class Critic(nn.Module):
    def __init__(self, scale):
        super().__init__()
        shapes = (1, 8, 7, 2, 3), (8, 16, 5, 2, 2), (16, 1, 3, 1, 1)
        self.scale, self.layers = scale, nn.ModuleList(weight_norm(nn.Conv1d(*shape)) for shape in shapes)

    def forward(self, waves):
        """Every layer's features. The last are the scores."""
        features = [self.layers[0](avg_pool1d(waves, self.scale))]
        for layer in self.layers[1:]:
            features.append(layer(leaky_relu(features[-1], 0.1)))
        return features


generator = nn.Sequential(
    *(weight_norm(nn.Conv1d(17, 32, 7, padding=3)), nn.LeakyReLU(0.1)),
    *(weight_norm(nn.ConvTranspose1d(32, 16, 8, 4, 2)), nn.LeakyReLU(0.1)),
    *(weight_norm(nn.ConvTranspose1d(16, 1, 4, 2, 1)), nn.Tanh()),
)
critics = nn.ModuleList(Critic(scale) for scale in (1, 2, 4))
for_generator = VRHalpernSOAP(generator.parameters(), role="generator")
for_critics = VRHalpernSOAP(critics.parameters(), role="critic")


@torch.no_grad()
def spectral_error(waves):
    return l1_loss(spectrogram(generator(spectrogram(waves))), spectrogram(waves))


unseen = tones(500)
before = spectral_error(unseen)
for _ in range(300):
    real = tones(16)
    fake = generator(spectrogram(real))

    for_critics.zero_grad()
    sum((each(real)[-1] - 1).square().mean() + each(fake.detach())[-1].square().mean() for each in critics).backward()
    for_critics.step()

    loss = 45 * l1_loss(spectrogram(fake), spectrogram(real))
    for critic in critics:
        seen, wanted = critic(fake), [features.detach() for features in critic(real)]
        loss = loss + (seen[-1] - 1).square().mean() + 2 * sum(map(l1_loss, seen, wanted))
    for_generator.zero_grad()
    loss.backward()
    for_generator.step()

for_generator.eval()  # the averaged weights; do this before you remove weight norm
print(f"spectral error {spectral_error(unseen):.2f}, from {before:.2f}")
