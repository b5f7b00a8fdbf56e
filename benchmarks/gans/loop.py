"""One GAN run in the plain alternating loop that a user would write, with any optimizer."""

import dataclasses
import functools
import statistics
import time
import warnings

import torch
from torch.nn.functional import softplus

from benchmarks.gans.networks import plain_dcgan
from torch_vrhalpern import NonFiniteError, VRHalpernAdam, VRHalpernSOAP, fit
from torch_vrhalpern._runtime.vectors import move_toward
from torch_vrhalpern.optim._parts.schedules import settling_factor
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_data
from torch_vrhalpern.recipes.gan._trainer import set_up
from torch_vrhalpern.recipes.gan.pictures._game import PictureGan
from torch_vrhalpern.recipes.gan.pictures._recipe import plan_for
from torch_vrhalpern.recipes.gan.pictures._scores import SAMPLES, Scorer
from torch_vrhalpern.recipes.gan.pictures._task import Pictures

TASKS = {
    "fashion": GanConfig(data="fashion-mnist", model="mlp", image_size=14, evaluations=150_000),
    "fashion-3000": GanConfig(data="fashion-mnist", model="mlp", image_size=14, evaluations=150_000),
    "digits": GanConfig(data="digits", evaluations=150_000),
    "ring": GanConfig(data="ring", batch_size=128, evaluations=400_000),
    # Only for the time of a step.
    "dcgan": GanConfig(data="fashion-mnist"),
}
# Averages that weight step j by j^power. Ours has 20; other optimizers take whichever of these tunes best.
POWERS = (5, 20, 80)


@functools.cache
def data_of(task):
    if task == "fashion-3000":
        whole = data_of("fashion")
        return dataclasses.replace(whole, train=whole.train.part(torch.arange(3000)), labels=whole.labels[:3000])
    return load_data(TASKS[task].data, image_size=TASKS[task].image_size)


@functools.cache
def scorer_of(task):
    """The 3,000 images' GAN is scored against the whole set, so that learning them by heart does not pay."""
    return scorer_of("fashion") if task == "fashion-3000" else Scorer(data_of(task))


def build(game, method, lr, ratio=1.0, beta1=0.0, fused=True, critic=None, **options):
    """The generator's optimizer and the critic's. `critic` holds options for that one alone."""
    generator_params, critic_params = game.generator.parameters(), game.critic.parameters()
    if method == "soap":
        return (
            VRHalpernSOAP(generator_params, lr, role="generator", **options),
            VRHalpernSOAP(critic_params, lr, role="critic", **options | (critic or {})),
        )
    if method == "published-soap":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from pytorch_optimizer import SOAP
        return SOAP(generator_params, lr), SOAP(critic_params, lr * ratio)
    options = {"betas": (beta1, 0.99), "fused": fused}
    return torch.optim.Adam(generator_params, lr, **options), torch.optim.Adam(critic_params, lr * ratio, **options)


class Training:
    """`penalty` weighs R1 + R2, and `settle` gives a baseline our falling step."""

    def __init__(self, task, method, seed, penalty=0.0, settle=None, powers=POWERS, **options):
        torch.manual_seed(seed)
        self.penalty, self.ours, shape = penalty, method == "soap", data_of(task).train.shape
        self.game = (
            plain_dcgan(shape, hidden=64)
            if task == "dcgan"
            else PictureGan(plan_for(TASKS[task], data_of(task)), shape)
        )
        self.batches = self._batches(self.game.standardiser(data_of(task).train)(data_of(task).inputs))
        self.optimizers = build(self.game, method, **options, **({"settle": settle} if self.ours else {}))
        self.schedulers = []
        if settle and not self.ours:
            self.schedulers = [torch.optim.lr_scheduler.LambdaLR(o, settling_factor) for o in self.optimizers]
        self.weights, self.critic_weights = list(self.game.generator.parameters()), list(self.game.critic.parameters())
        self.averages = {} if self.ours else {power: [w.detach().clone() for w in self.weights] for power in powers}
        self.steps = 0

    def _batches(self, inputs):
        size = self.game.plan.batch_size
        while True:
            for rows in torch.randperm(len(inputs))[: len(inputs) // size * size].split(size):
                yield inputs[rows]

    @property
    def evaluations(self):
        rounds = self.optimizers[0].batch_evaluations if self.ours else self.steps
        return rounds * self.game.plan.batch_size

    def _fake(self):
        return self.game.generator(torch.randn(self.game.plan.batch_size, *self.game.noise_shape))

    def _critic_backward(self, real):
        with torch.no_grad():
            both = torch.cat([real, self._fake()])
        logits = self.game.critic(both.requires_grad_(self.penalty > 0))
        on_real, on_fake = logits.chunk(2)
        loss = softplus(-on_real).mean() + softplus(on_fake).mean()
        if self.penalty:
            (slope,) = torch.autograd.grad(logits.sum(), both, create_graph=True)
            loss = loss + self.penalty * slope.square().sum() / len(both)
        loss.backward(inputs=self.critic_weights)

    def _generator_backward(self):
        softplus(-self.game.critic(self._fake())).mean().backward(inputs=self.weights)

    def step(self):
        real = next(self.batches)
        for_generator, for_critic = self.optimizers
        turns = (for_critic, lambda: self._critic_backward(real)), (for_generator, self._generator_backward)
        for optimizer, backward in turns:
            optimizer.zero_grad()
            backward()
            optimizer.step()
        for scheduler in self.schedulers:
            scheduler.step()
        self.steps += 1
        with torch.no_grad():
            for power, average in self.averages.items():
                move_toward(average, self.weights, (power + 1) / (self.steps + power))

    def averaged_weights(self):
        if not self.ours:
            return self.averages
        with self.optimizers[0].averaged():
            return {20: [weight.detach().clone() for weight in self.weights]}


def in_a_loop(task, budget=1, picture=False, **settings):
    """Scores by the power of the average, or samples for a picture. `budget` is a multiple of the task's own."""
    training = Training(task, **settings)
    while training.evaluations < budget * TASKS[task].evaluations:
        training.step()
    game, averages = training.game, training.averaged_weights()
    if picture:
        (weights,) = averages.values()
        return {"samples": game.sample(2000 if task == "ring" else 24, weights=weights).tolist()}
    return {str(power): scorer_of(task)(game.sample_pieces(SAMPLES, weights=w)) for power, w in averages.items()}


def in_fit(task, method, lr, seed):
    """The trainer's own set-up: one optimizer for both players, in `fit`."""
    config = dataclasses.replace(TASKS[task], seed=seed, optimizer=OptimizerConfig(method, lr))
    game, optimizers, loader = set_up(Pictures(plan_for(config, data_of(task)), data_of(task)))
    limits = {"epochs": None, "max_evaluations": config.evaluations}
    fit(game, optimizers, loader, **limits, on_step=game.update_average, progress=False)
    # VRHalpernAdam's parameters hold its average already.
    weights = None if isinstance(optimizers[0], VRHalpernAdam) else list(game.average)
    return {"20": scorer_of(task)(game.sample_pieces(SAMPLES, weights=weights))}


def step_seconds(task, contenders):
    """The time of a whole training step, averaging included. The contenders take turns, in rounds of 40 steps."""
    trainings = [Training(task, seed=0, powers=[20], **settings) for settings in contenders]
    rounds = []
    for _ in range(6 if task == "dcgan" else 16):
        rounds.append([])
        for training in trainings:
            start = time.process_time()
            for _ in range(40):
                training.step()
            rounds[-1].append((time.process_time() - start) / 40)
    rounds = rounds[1:]  # the first has the warm-up
    first = statistics.median(times[0] for times in rounds)
    return [first * statistics.median(times[i] / times[0] for times in rounds) for i in range(len(trainings))]


def trial(task, kind="loop", **settings):
    if kind == "floor":
        return scorer_of(task).floor()
    if kind == "seconds":
        return step_seconds(task, **settings)
    try:
        return in_fit(task, **settings) if kind == "fit" else in_a_loop(task, **settings)
    except (NonFiniteError, torch.linalg.LinAlgError):
        return {"diverged": True}
