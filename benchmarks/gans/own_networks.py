"""The zoo's networks through `train_gan`, beside the zoo's own loop; and what a longer Dataset costs.

python -m benchmarks.gans.own_networks
"""

import multiprocessing
import resource
import statistics
import tempfile
import time

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from benchmarks.common import REPORTED_SEEDS, Trials, publish, spread, table
from benchmarks.gans.zoo.member import SCORED, picture_distance, pictures
from benchmarks.gans.zoo.trial import MEMBERS, Ours
from benchmarks.gans.zoo.trial import trial as in_its_loop
from torch_vrhalpern import VRHalpernSOAP
from torch_vrhalpern.recipes import GanConfig, sample, train_gan

LOSSES = {"Dcgan": "non-saturating", "SpectralResnet": "hinge"}
SEEDS = REPORTED_SEEDS[:3]


def through_the_trainer(name, seed):
    """The distance, and a step's time over that in the zoo's loop, which runs for ten steps after every fifty."""
    torch.manual_seed(seed)
    zoo, twin, builder = MEMBERS[name](), MEMBERS[name](), Ours()
    marks, theirs = [], []

    def after_step(optimizer, *_):
        if optimizer in builder.built.values() or not isinstance(optimizer, VRHalpernSOAP):  # as the scorer's Adam
            return
        marks.append(time.process_time())
        if len(marks) % 50 == 0:
            with torch.random.fork_rng(), torch.enable_grad():
                twin.train(lambda params, role: builder.built.get(role) or builder(params, role), 10)
            theirs.append((time.process_time() - marks[-1]) / 10)

    with tempfile.TemporaryDirectory() as out, register_optimizer_step_post_hook(after_step):
        config = GanConfig(
            evaluations=zoo.steps * zoo.batch_size, batch_size=zoo.batch_size, loss=LOSSES[name], seed=seed
        )
        train_gan(
            config, out, generator=zoo.generator, critic=zoo.critic, noise=zoo.latent, data=pictures(), progress=False
        )
        distance = picture_distance(sample(out, SCORED, network=zoo.generator))
    # Means of ten steps, as for the loop. Those with the loop's turn, a report or a test for copies are left out.
    means = [(later - earlier) / 10 for earlier, later in zip(marks[::10], marks[10::10])]
    ours = statistics.median(mean for mean in means if mean < 1.5 * min(means))
    return {"distance": distance, "time": ours / statistics.median(theirs)}


def trial(name, seed, in_loop=False):
    return in_its_loop(name, "ours", seed)["20"] if in_loop else through_the_trainer(name, seed)


class Noise(torch.utils.data.Dataset):
    def __init__(self, length):
        self.length = length

    def __len__(self):
        return self.length

    def __getitem__(self, _):
        return torch.rand(3, 32, 32)


def on_a_dataset(length):
    """The seconds to the first step, and the peak memory of the whole run in MiB."""
    torch.set_num_threads(1)
    marks, start = [], time.process_time()
    with (
        tempfile.TemporaryDirectory() as out,
        register_optimizer_step_post_hook(lambda *_: marks.append(time.process_time())),
    ):
        train_gan(GanConfig(minutes=0.2, model="mlp"), out, data=Noise(length), progress=False)
    return marks[0] - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    trials, rows = Trials("own-networks", trial), []
    for name in LOSSES:
        loop, trainer = trials.over({"name": name, "in_loop": True}, SEEDS), trials.over({"name": name}, SEEDS)
        distances, times = ([each[key] for each in trainer] for key in ("distance", "time"))
        rows.append([MEMBERS[name].title, spread(loop), spread(distances), spread(times, ".2f")])
    publish(
        "own-networks", table(["Distance", "The zoo's loop", "`train_gan`", "Its step's time over the loop's"], rows)
    )
    trials.pool.terminate()
    rows = []
    for length in 20_000, 200_000:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(on_a_dataset, [length])
        rows.append([f"{length:,}", f"{length * 3 * 32 * 32 * 4 / 2**20:,.0f}", f"{seconds:.1f}", f"{memory:,.0f}"])
    publish("own-dataset", table(["Samples", "Their size, MiB", "Seconds to the first step", "Peak memory, MiB"], rows))


if __name__ == "__main__":
    main()
