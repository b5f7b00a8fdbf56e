"""A VQGAN-style tokenizer, whose critic begins late. It turns each digit into four codes."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import l1_loss, mse_loss, relu
from torchvision.utils import save_image

from torch_vrhalpern import VRHalpernSOAP

torch.manual_seed(0)
images = torch.tensor(load_digits().images).float()[:, None] / 8 - 1


class Tokenizer(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv2d(1, 32, 4, 2, 1), nn.SiLU(), nn.Conv2d(32, 8, 4, 2, 1), nn.BatchNorm2d(8))
        self.codebook = nn.Embedding(128, 8)
        self.decoder = nn.Sequential(nn.ConvTranspose2d(8, 32, 4, 2, 1), nn.SiLU(), nn.ConvTranspose2d(32, 1, 4, 2, 1))

    def forward(self, x):
        latent = self.encoder(x).movedim(1, -1)
        tokens = (latent[..., None, :] - self.codebook.weight).detach().square().sum(-1).argmin(-1)
        codes = self.codebook(tokens)
        codebook_loss = mse_loss(codes, latent.detach()) + 0.25 * mse_loss(latent, codes.detach())
        straight_through = latent + (codes - latent).detach()
        return self.decoder(straight_through.movedim(-1, 1)), tokens, codebook_loss


tokenizer = Tokenizer()
critic = nn.Sequential(nn.Conv2d(1, 32, 4, 2, 1), nn.LeakyReLU(0.2), nn.Conv2d(32, 1, 3, 1, 1))
for_tokenizer = VRHalpernSOAP(tokenizer.parameters(), role="generator")
for_critic = VRHalpernSOAP(critic.parameters(), role="critic")  # its warm-up begins with its first real gradient

for step in range(600):
    weight = float(step >= 300)
    real = images[torch.randint(len(images), (32,))]
    fake, _, codebook_loss = tokenizer(real)

    for_tokenizer.zero_grad()
    (l1_loss(fake, real) + codebook_loss - 0.1 * weight * critic(fake).mean()).backward()
    for_tokenizer.step()

    for_critic.zero_grad()
    (weight * (relu(1 - critic(real)).mean() + relu(1 + critic(fake.detach())).mean())).backward()
    for_critic.step()

with torch.no_grad(), for_tokenizer.averaged():
    fake, tokens, _ = tokenizer(images)
pairs = torch.cat([images[:16], fake[:16]]) / 2 + 0.5
save_image(nn.functional.interpolate(pairs, scale_factor=6), "reconstructions.png", nrow=16)
print(f"PSNR {10 * (4 / mse_loss(fake, images)).log10():.1f} dB, with {len(tokens.unique())} of 128 codes in use")
