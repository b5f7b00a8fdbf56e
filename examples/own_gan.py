"""A GAN of one's own through the trainer, beside the same networks under Adam."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_model, train_gan


def gan():
    """As in PyTorch's DCGAN tutorial, for 8x8. `--network examples/own_gan.py:gan` takes this function too."""
    generator = nn.Sequential(
        *(nn.ConvTranspose2d(16, 32, 4, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.ConvTranspose2d(32, 1, 4, 2, 1, bias=False), nn.Tanh()),
    )
    critic = nn.Sequential(nn.Conv2d(1, 32, 4, 2, 1), nn.LeakyReLU(0.2), nn.Conv2d(32, 1, 4), nn.Sigmoid())
    return generator, critic, (16, 1, 1)


if __name__ == "__main__":
    images = torch.tensor(load_digits().images).float()[:, None] / 8 - 1  # a Dataset works too
    optimizers = {"ours": OptimizerConfig(), "adam": OptimizerConfig("alternating-adam", lr=2e-3, beta1=0.5)}
    for name, optimizer in optimizers.items():
        torch.manual_seed(0)
        generator, critic, noise = gan()
        config = GanConfig(evaluations=20_000, optimizer=optimizer)
        own = {"generator": generator, "critic": critic, "noise": noise, "data": images}
        metrics = train_gan(config, f"runs/own-{name}", **own, overwrite=True, progress=False)
        print(f"{name}: Frechet distance {metrics['averaged']['frechet_distance']:.2f}")

    generator = load_model("runs/own-ours", network=gan()[0])  # a run keeps weights, and never code
    print("Samples of shape", tuple(generator(torch.randn(4, *noise)).shape), "as in runs/own-ours/samples.png")
