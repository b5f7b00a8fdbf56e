"""Over generated DataLoaders, fit() and a full pass see the samples that a plain loop sees."""

import random
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import curves
from torch import nn
from torch.utils import data
from torch.utils.tensorboard import SummaryWriter

import torch_vrhalpern as vh

SIZE = 23


class Watching(vh.GameModule):
    def __init__(self):
        super().__init__()
        self.mean, self.seen = nn.Parameter(torch.zeros((), dtype=torch.float64)), []

    def players(self):
        return {"model": self.mean}

    def losses(self, batch):
        self.seen.append(values(batch))
        return {"model": (self.mean - torch.tensor(self.seen[-1], dtype=torch.float64)) ** 2 / 2}


def values(batch):
    return (batch["value"] if isinstance(batch, dict) else batch[0]).tolist()


class Augmented(data.Dataset):
    """Row i is i and some noise, from every generator that a dataset may use."""

    def __init__(self):
        self.own = np.random.default_rng(0)

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        noise = torch.rand(()).item() + np.random.rand() + random.random() + self.own.random()
        return (torch.tensor(int(index) + noise / 10, dtype=torch.float64),)


def seed_own_generator(_):
    info = data.get_worker_info()
    info.dataset.own = np.random.default_rng(info.seed)


def as_dict(samples):
    return {"value": torch.stack([sample[0] for sample in samples])}


class Shuffling(data.Sampler):
    """A user's own, with a generator of its own."""

    def __init__(self, rows, batch_size=None):
        self.rows, self.size, self.random = list(rows), batch_size, random.Random(0)

    def __iter__(self):
        rows = self.random.sample(self.rows, len(self.rows))
        yield from rows if self.size is None else [rows[i : i + self.size] for i in range(0, len(rows), self.size)]

    def __len__(self):
        return len(self.rows) if self.size is None else -(-len(self.rows) // self.size)


def weighted(rows):
    return data.WeightedRandomSampler([float(row in rows) for row in range(SIZE)], 12)


SAMPLERS = {
    "a list": lambda rows: {"sampler": rows},
    "an array": lambda rows: {"sampler": np.array(rows)},
    "a tensor": lambda rows: {"sampler": torch.tensor(rows)},
    "a subset": lambda rows: {"sampler": data.SubsetRandomSampler(np.array(rows))},
    "zero weights": lambda rows: {"sampler": weighted(rows)},
    "one's own": lambda rows: {"sampler": Shuffling(rows)},
    "batches of a list": lambda rows: {"batch_sampler": data.BatchSampler(rows, 4, False)},
    "a list of batches": lambda rows: {"batch_sampler": [rows[:5], rows[5:8], rows[8:]]},
    "one's own batches": lambda rows: {"batch_sampler": Shuffling(rows, 4)},
    "shuffled Subset": lambda rows: {"shuffle": True},
    "a shorter range": lambda rows: {"sampler": data.RandomSampler(range(len(rows)))},
}


def generated(name, seed):
    """A loader, and the rows that it draws from. The same arguments also leave all generators in the same state."""
    choice = random.Random(f"{name} {seed}")
    for seeding in torch.manual_seed, np.random.seed, random.seed:
        seeding(seed)
    rows = list(range(14)) if name == "a shorter range" else choice.sample(range(SIZE), 14)
    options = SAMPLERS[name](rows)
    dataset = Augmented() if seed % 2 else data.TensorDataset(torch.arange(SIZE).double())
    if "batch_sampler" not in options:
        options |= {"batch_size": choice.randint(2, 6), "drop_last": choice.random() < 0.5}
    if choice.random() < 0.5:
        options["collate_fn"] = as_dict
    if choice.random() < 0.5:
        options["generator"] = torch.Generator().manual_seed(seed)
    if name == "shuffled Subset":
        dataset = data.Subset(dataset, rows)
    if seed % 4 == 3:
        options |= {"num_workers": 2, "worker_init_fn": choice.choice([None, seed_own_generator])}
    return data.DataLoader(dataset, **options), rows


def fitted(loader, epochs=3, folder=None, **options):
    game = Watching()
    optimizer = vh.VRHalpernSOAP(game.param_groups())
    vh.fit(game, optimizer, loader, epochs, folder, progress=False, residual_every=0, **options)
    return game.seen


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("seed", range(2))
def test_the_same_batches_and_the_same_rows(name, seed):
    loader, rows = generated(name, seed)
    plain = [values(batch) for _ in range(3) for batch in loader]
    assert fitted(generated(name, seed)[0]) == plain
    game = Watching()
    full = game.full_closure(loader)
    full(), game.seen.clear(), full()  # the first call also tries whether samples are independent
    assert sorted(int(value) for batch in game.seen for value in batch) == sorted(rows)


@pytest.mark.parametrize("persistent", [False, True])
def test_workers_with_a_generator_of_their_own_resume_in_mid_epoch(persistent):
    def run(folder, **options):
        torch.manual_seed(0)
        workers = {"num_workers": 2, "worker_init_fn": seed_own_generator, "persistent_workers": persistent}
        return fitted(data.DataLoader(Augmented(), 3, shuffle=True, **workers), 3, folder, resume=True, **options)

    whole = run("whole")
    assert run("parts", max_evaluations=35) + run("parts") == whole
    assert len({value for batch in whole for value in batch}) == 3 * SIZE


class OwnNoise(Augmented):
    def __getitem__(self, index):
        return (torch.tensor(self.own.random()),)


def test_persistent_workers_keep_their_dataset_between_epochs():
    def loader():
        return data.DataLoader(OwnNoise(), 6, num_workers=1, persistent_workers=True)

    plain = loader()
    assert fitted(loader()) == [values(batch) for _ in range(3) for batch in plain]


class Drifting(data.Sampler):
    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        return iter([self.epoch, self.epoch + 1])

    def __len__(self):
        return 2


def test_rows_that_cannot_be_known_allow_training_and_no_full_pass():
    loader = data.DataLoader(data.TensorDataset(torch.arange(500.0)), 2, sampler=Drifting())
    assert fitted(loader) == [[0, 1], [1, 2], [2, 3]]
    with pytest.raises(ValueError, match=r"Drifting still yielded new rows.*Subset\(dataset, rows\)"):
        vh.solve(Watching(), loader)


def test_a_loader_with_its_own_iter_gives_its_batches_and_no_full_pass():
    class Doubling(data.DataLoader):
        def __iter__(self):
            return ([2 * batch[0]] for batch in super().__iter__())

    loader, game = Doubling(data.TensorDataset(torch.arange(4.0))), Watching()
    assert fitted(loader) == 3 * [[0], [2], [4], [6]]
    for use in game.full_closure, lambda each: vh.fit(game, vh.VRHalpern(game.param_groups()), each):
        with pytest.raises(TypeError, match="what Doubling does in its own __iter__"):
            use(loader)


@pytest.mark.parametrize("writer", ["torch", "ours"])
def test_other_event_files_are_left_alone(writer):
    def write(tag):
        with SummaryWriter("run") if writer == "torch" else vh.TensorBoardLogger("run") as log:
            (log.add_scalar if writer == "torch" else log.scalar)(tag, 1.0, 0)

    loader = data.DataLoader(data.TensorDataset(torch.arange(8.0)), 4)
    write("before")
    fitted(loader, 1, "run", resume=True)
    write("between")
    fitted(loader, 2, "run", resume=True)
    fitted(loader, 1, "run", overwrite=True)
    assert {"before", "between"} <= curves("run").keys() and len(list(Path("run").glob("events.*"))) == 3
