"""What the members of the zoo share: their pictures, their score, and the alternating loop."""

import functools

import torch
from torch.nn.functional import softplus

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes.gan.pictures._distances import frechet_distance
from torch_vrhalpern.recipes.gan.pictures._features import FeatureNetwork

SCORED = 4000  # samples


@functools.cache
def fashion():
    return load_data("fashion-mnist", image_size=16)


@functools.cache
def pictures(split="train"):
    """Fashion-MNIST at 16x16, from -1 to 1."""
    return torch.cat(list(getattr(fashion(), split).pieces())) * 2 - 1


class PictureDistance:
    """The Frechet distance from a data set, in the features of a small CNN that is trained on it."""

    def __init__(self, data):
        with torch.random.fork_rng(), torch.enable_grad():
            self._network = FeatureNetwork(data)
        self.pictures = torch.cat(list(data.train.pieces()))[:20_000] * 2 - 1
        self._real = self._features(self.pictures)

    def _features(self, images):
        return torch.cat([self._network((piece + 1) / 2) for piece in images.split(500)])

    def __call__(self, images):
        return frechet_distance(self._real, self._features(images))


@functools.cache
def _fashion_distance():
    return PictureDistance(fashion())


def picture_distance(images):
    return _fashion_distance()(images)


class Member:
    """Two networks and the loop that trains them.

    Attributes:
        source: Adam's settings where the networks were published.
        steps: the generator's.
    """

    title: str
    source: dict
    steps: int
    batch_size, latent, critic_steps = 32, 32, 1
    is_gan = True
    generator: torch.nn.Module
    critic: torch.nn.Module

    def train(self, optimizer_for, steps):
        """`optimizer_for(parameters, role)` builds an optimizer."""
        for_generator = optimizer_for(self.generator.parameters(), "generator")
        for_critic = optimizer_for(self.critic.parameters(), "critic")
        for self.step in range(steps):
            for _ in range(self.critic_steps):
                real = self.real()
                for_critic.zero_grad()
                with torch.set_grad_enabled(self.critic_steps == 1):
                    fake = self.fake(real)
                self.critic_loss(real, fake.detach()).backward()
                for_critic.step()
            if self.critic_steps > 1:
                fake = self.fake(real)
            for_generator.zero_grad()
            self.generator_loss(real, fake).backward(inputs=list(self.generator.parameters()))
            for_generator.step()

    def real(self):
        return pictures()[torch.randint(len(pictures()), (self.batch_size,))]

    def fake(self, real):
        return self.generator(torch.randn(len(real), self.latent))

    def critic_loss(self, real, fake):
        return softplus(-self.critic(real)).mean() + softplus(self.critic(fake)).mean()

    def generator_loss(self, real, fake):
        return softplus(-self.critic(fake)).mean()

    @torch.no_grad()
    def samples(self, count=SCORED):
        """BatchNorm uses each piece's own statistics, which suit averaged weights too."""
        return torch.cat([self.fake(piece) for piece in pictures("test")[:count].split(250)])

    def score(self):
        """Lower is better."""
        return picture_distance(self.samples())
