"""The classic DCGAN loop, with BatchNorm and one optimizer for each player."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader
from torchvision.utils import save_image

from torch_vrhalpern import VRHalpernAdam

torch.manual_seed(0)
images = torch.tensor(load_digits().images).float()[:, None] / 8 - 1
generator = nn.Sequential(
    *(nn.ConvTranspose2d(16, 32, 4), nn.BatchNorm2d(32), nn.ReLU()),
    *(nn.ConvTranspose2d(32, 1, 4, 2, 1), nn.Tanh()),
)
critic = nn.Sequential(
    *(nn.Conv2d(1, 16, 3, 1, 1), nn.LeakyReLU(0.2)),
    *(nn.Conv2d(16, 32, 4, 2, 1), nn.BatchNorm2d(32), nn.LeakyReLU(0.2), nn.Conv2d(32, 1, 4)),
)

# Each closure runs both networks, so each optimizer guards the buffers of both.
for_generator = VRHalpernAdam(generator.parameters(), lr=4e-3, modules=[generator, critic])
for_critic = VRHalpernAdam(critic.parameters(), lr=2e-3, modules=[generator, critic])

for _ in range(15):
    for real in DataLoader(images, batch_size=64, shuffle=True, drop_last=True):
        noise = torch.randn(len(real), 16, 1, 1)

        def critic_closure():
            loss = softplus(-critic(real)).mean() + softplus(critic(generator(noise).detach())).mean()
            loss.backward()
            return loss

        def generator_closure():  # the whole forward pass is inside, because the closure may run twice
            loss = softplus(-critic(generator(noise))).mean()
            loss.backward()
            return loss

        for_critic.step(critic_closure)
        for_generator.step(generator_closure)

with torch.no_grad(), for_generator.averaged():
    samples = generator(torch.randn(256, 16, 1, 1))
save_image(nn.functional.interpolate(samples[:64] / 2 + 0.5, scale_factor=6), "dcgan_samples.png")
print(f"mean pixel error {(samples.mean(0) - images.mean(0)).abs().mean():.3f}; see dcgan_samples.png")
