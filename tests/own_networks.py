"""Networks and a Dataset as users write them. The command line's tests name the functions here."""

import random
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import Dataset
from torchvision import transforms

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.25, 0.3)


class Digits(Dataset):
    """Three classes in colour, normalised, and with noise from all three global generators."""

    classes = ("zero", "one", "two")

    def __init__(self, length=300, transform=transforms.Compose([transforms.Normalize(MEAN, STD)])):  # noqa: B008
        digits = load_digits(n_class=3)
        self.images, self.labels = torch.tensor(digits.images).float()[:, None] / 16, digits.target
        self.length, self.transform, self.reads = length, transform, 0

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        self.reads += 1
        index %= len(self.images)
        dimming = 1 - 0.01 * (random.random() + np.random.rand() + torch.rand(()))
        return self.transform(dimming * self.images[index].expand(3, 8, 8)), self.labels[index]


def generator(activation=nn.ReLU, width=8, channels=3):
    return nn.Sequential(
        *(nn.ConvTranspose2d(6, width, 4), nn.BatchNorm2d(width), activation(), nn.Dropout(0.1)),
        nn.utils.spectral_norm(nn.ConvTranspose2d(width, channels, 4, 2, 1)),
    )


def critic(channels=3):
    return nn.Sequential(
        *(nn.utils.parametrizations.spectral_norm(nn.Conv2d(channels, 8, 4, 2, 1)), nn.BatchNorm2d(8), nn.LeakyReLU()),
        *(nn.Conv2d(8, 1, 4), nn.Sigmoid()),
    )


def classifier(outputs=3, channels=3):
    """Its first layers are frozen, with their statistics."""
    frozen = nn.Sequential(nn.Conv2d(channels, 8, 3), nn.BatchNorm2d(8).eval()).requires_grad_(False)
    head = nn.Linear(288, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, outputs)
    return nn.Sequential(frozen, nn.Flatten(), *head)


def gan():
    return generator(), critic(), (6, 1, 1)


def grey_gan():
    return generator(channels=1).append(nn.Tanh()), critic(channels=1), (6, 1, 1)


def grey_classifier():
    return classifier(outputs=10, channels=1)


class Recurrent(nn.Module):
    def __init__(self, kind=nn.LSTM):
        super().__init__()
        self.layers, self.head = kind(3, 8, 2, batch_first=True, dropout=0.5), nn.Linear(8, 2)

    def forward(self, x):
        return self.head(self.layers(x)[0][:, -1])


class Then(nn.Module):
    """A network, and then any function."""

    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function

    def forward(self, x):
        return self.function(self.network(x))


def by_nearest_centre(classes, side=8):
    """Pictures in whole grey levels, six of each class, and a model that is right on all."""
    centres, labels = torch.rand(classes, 1, side, side), torch.arange(6 * classes) % classes
    layer = nn.Linear(side * side, classes)
    layer.weight.data, layer.bias.data = centres.flatten(1), -centres.flatten(1).square().sum(1) / 2
    pictures = (centres[labels] + 0.05 * torch.randn(len(labels), 1, side, side)).clamp(0, 1)
    return nn.Sequential(nn.Flatten(), layer), (255 * pictures).round() / 255, labels


def as_folder(folder, pictures, labels, names):
    for number, (picture, label) in enumerate(zip(pictures, labels)):
        Path(folder, names[label]).mkdir(parents=True, exist_ok=True)
        transforms.ToPILImage()((255 * picture).round().byte()).save(Path(folder, names[label], f"{number:04}.png"))
    return folder


class Named(list):
    """Pairs of a sample and its label, with the classes' names."""

    def __init__(self, samples, labels, classes):
        super().__init__(zip(samples, labels.tolist()))
        self.classes = classes
