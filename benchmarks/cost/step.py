"""What a step costs apart from its closures, beside torch's Adam, interleaved in one run.

python -m benchmarks.cost.step [steps] [early] [thin] [many] [peak] [calls] [compiled] [scaling] [fit]
"""

import gc
import itertools
import statistics
import sys
import tempfile
import time

import torch
import torchvision
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh
from benchmarks.common import publish, spread, table
from benchmarks.cost.calls import counted
from benchmarks.gans.networks import plain_dcgan
from torch_vrhalpern.recipes import OptimizerConfig
from torch_vrhalpern.recipes._run.layers import mlp

FINITE_SUM = {"num_samples": 60_000, "batch_size": 245}
ADAM = {"Adam(foreach=True)": lambda p: torch.optim.Adam(p, 1e-5, foreach=True)}
MAIN = {
    "VRHalpern": lambda p: vh.VRHalpern(p, 1e-5, **FINITE_SUM),
    "VRHalpernAdam": lambda p: vh.VRHalpernAdam(p, 1e-5),
}
SOAP = {
    'VRHalpernSOAP(role="critic")': lambda p: vh.VRHalpernSOAP(p, role="critic"),
    'VRHalpernSOAP(role="critic", rank=32)': lambda p: vh.VRHalpernSOAP(p, role="critic", rank=32),
    'VRHalpernSOAP(role="generator")': lambda p: vh.VRHalpernSOAP(p, role="generator"),
    'VRHalpernSOAP(role="model")': lambda p: vh.VRHalpernSOAP(p, role="model"),
}
OTHERS = {
    "VRHalpernAdam(average=True)": lambda p: vh.VRHalpernAdam(p, 1e-5, average=True),
    "VRHalpernAdam(adapt_memory=False)": lambda p: vh.VRHalpernAdam(p, 1e-5, adapt_memory=False),
    **{
        name: lambda p, name=name: getattr(vh, name)(p, 1e-5, **FINITE_SUM)
        for name in ("VRFoRB", "InexactHalpern", "VRExtragradient")
    },
    **{
        name: lambda p, name=name: getattr(vh, name)(p, 1e-5)
        for name in ("Extragradient", "ExtraAnchoredGradient", "ExtraAdam", "OptimisticAdam")
    },
}


def shapes():
    gan = plain_dcgan((3, 32, 32), hidden=256, latent=100)
    models = {
        "MLP": mlp(784, 256, 256, 10),
        "DCGAN": torch.nn.ModuleList([gan.generator, gan.critic]),
        "MobileNet": torchvision.models.mobilenet_v3_small(),
        "ResNet-18": torchvision.models.resnet18(),
    }
    return {name: [p.shape for p in model.parameters()] for name, model in models.items()}


class Subject:
    """An optimizer whose closures are free: they hand over stored random gradients. SOAP steps without a closure."""

    def __init__(self, build, shapes, gradients, is_late=True):
        self.params = [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]
        self.optimizer, self.gradients, self.loss = build(self.params), itertools.cycle(gradients), torch.zeros(())
        self.closures = [self.closure] * (2 if getattr(self.optimizer, "needs_full_pass", False) else 1)
        if isinstance(self.optimizer, vh.VRHalpernSOAP):
            self.closures = []
        self.step()
        if is_late and "progress" in self.optimizer.param_groups[0]:
            # Skip the start of a run, with its many refreshes, corrections and renewals, and let the memory settle.
            self.optimizer.param_groups[0]["progress"]["steps"] = 1024
            for state in self.optimizer.state.values():
                state.update({"step": 1024} if "step" in state else {})
            self.optimizer.param_groups[0]["memory"] = 0.0

    def closure(self):
        for param, gradient in zip(self.params, next(self.gradients)):
            param.grad = gradient
        return self.loss

    def step(self):
        if not self.closures:
            self.closure()
        self.optimizer.step(*self.closures)

    def seconds(self, steps):
        start = time.perf_counter()
        for _ in range(steps):
            self.step()
        return (time.perf_counter() - start) / steps

    def buffers(self, steps=33):
        """Stored and peak memory, in units of the parameters. The peak counts scratch space and temporaries."""
        size = sum(p.nbytes for p in self.params)
        stored = sum(v.nbytes for state in self.optimizer.state.values() for v in state.values() if torch.is_tensor(v))
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
            self.seconds(steps)
        events = sorted(
            (e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"), key=lambda e: e.start_ns()
        )
        temporary = max(itertools.accumulate(e.nbytes() for e in events), default=0)
        scratch = sum(t.nbytes for t in getattr(self.optimizer, "_scratch_buffers", ()))
        return stored / size, (stored + scratch + temporary) / size


def race(builders, shapes, rounds):
    """Seconds a step by name: the median ratio to the first, over rounds of 32 steps (a full correction period)."""
    gradients = [[torch.randn(shape) for shape in shapes] for _ in range(3)]
    subjects = {name: Subject(build, shapes, gradients) for name, build in builders.items()}
    for subject in subjects.values():
        subject.seconds(3)
    times = [[subject.seconds(32) for subject in subjects.values()] for _ in range(rounds)]
    ratios = {name: statistics.median(row[i] / row[0] for row in times) for i, name in enumerate(subjects)}
    return ratios, statistics.median(row[0] for row in times), subjects


def steps():
    rows, header = {name: [f"`{name}`"] for name in ADAM | SOAP | MAIN | OTHERS}, ["Step time over Adam's"]
    memory = {}
    for (model, sizes), rounds in zip(shapes().items(), (20, 2, 2, 1)):
        adams_seconds = []
        for name, build in (ADAM | SOAP | MAIN | OTHERS).items():
            gc.collect()
            ratios, seconds, subjects = race(ADAM | {name: build}, sizes, rounds)
            rows[name].append(f"{ratios[name]:.2f}")
            adams_seconds.append(seconds)
            if model == "DCGAN":
                memory[name] = "{:.0f}, {:.1f}".format(*subjects[name].buffers())
            del subjects
        millions, milliseconds = sum(s.numel() for s in sizes) / 1e6, statistics.median(adams_seconds) * 1e3
        header.append(f"{model} ({millions:.2g}M; Adam {milliseconds:.2g} ms)")
    publish(
        "step-cost", table([*header, "Buffers: stored, peak"], [[*row, memory[name]] for name, row in rows.items()])
    )


def early():
    """A run's first 400 steps, which have more refreshes, corrections and renewals of the bases."""
    models = {"A tiny MLP (0.03M)": [p.shape for p in mlp(64, 128, 128, 10).parameters()], "MLP": shapes()["MLP"]}

    def ratio(build, sizes):
        gc.collect()
        gradients = [[torch.randn(shape) for shape in sizes] for _ in range(3)]
        adam, ours = (Subject(each, sizes, gradients, is_late=False) for each in (*ADAM.values(), build))
        return ours.seconds(400) / adam.seconds(400)

    rows = [
        [f"`{name}`", *(spread((ratio(build, sizes) for _ in range(5)), ".2f") for sizes in models.values())]
        for name, build in (SOAP | MAIN).items()
    ]
    publish("step-early", table(["The first 400 steps, over Adam's", *models], rows))


def thin():
    """Shapes whose matrices are thin or many."""
    mobile = [p.shape for p in torchvision.models.mobilenet_v2().parameters() if p.dim() == 4]
    models = {
        "LoRA, rank 8, 48 layers of 768": [(8, 768), (768, 8)] * 48,
        "MobileNetV2's depthwise weights": [shape for shape in mobile if shape[1:] == (1, 3, 3)],
        "Its 1x1 weights": [shape for shape in mobile if shape[2:] == (1, 1)],
        "A position embedding": [(1, 577, 1024)],
    }
    builders, rows = {name: build for name, build in SOAP.items() if "rank" not in name}, []
    for model, sizes in models.items():
        ratios, _, subjects = race(ADAM | builders, sizes, 3)
        stored = max(subjects[name].buffers(1)[0] for name in builders)
        rows.append([model, *(f"{ratios[name]:.1f}" for name in builders), f"{stored:.1f}"])
    publish("step-thin", table(["A step over Adam's", "Critic", "Generator", "Model", "State, in copies"], rows))


def many():
    def ratios(count, grouped, start):
        seconds = []
        for kind, options in (torch.optim.Adam, {"foreach": True}), (vh.VRHalpernSOAP, {"role": "model"}):
            params = [torch.nn.Parameter(start(shape)) for shape in [(8, 8), (8,)] * (count // 2)]
            for param in params:
                param.grad = torch.randn_like(param)
            optimizer = kind([{"params": [param]} for param in params] if grouped else params, **options)
            gc.freeze()  # or a collection of torch's own objects may fall into the one first step
            first, *later = (timed(optimizer.step) for _ in range(8))
            seconds.append((first, statistics.median(later)))
        return [f"{ours / adams:.1f}" for adams, ours in zip(*seconds)]

    ratios(2, False, torch.randn)  # torch's own imports
    cases = {
        "One group": (False, torch.randn),
        "A group for each": (True, torch.randn),
        "All zero": (False, torch.zeros),
    }
    rows = [[name, *ratios(300, *case), *ratios(3000, *case)] for name, case in cases.items()]
    header = ["Small tensors, over Adam", "300: the first step", "Later ones", "3,000: the first step", "Later ones"]
    publish("step-many", table(header, rows))


def peak():
    sizes = [(3072, 1024), (1024, 1024), (4096, 1024), (1024, 4096), (4096,), (1024,)] * 4
    gradients = [[torch.randn(shape) for shape in sizes]]
    rows = [
        [f"`{name}`", *(f"{copies:.1f}" for copies in Subject(build, sizes, gradients).buffers(4))]
        for name, build in (ADAM | SOAP).items()
        if "rank" not in name
    ]
    publish("step-peak", table(["A transformer's 50M parameters, in copies", "Stored", "Peak in a step"], rows))


def calls():
    sizes, rows = shapes()["ResNet-18"], []
    for name, build in (SOAP | MAIN).items():
        subject = Subject(build, sizes, [[torch.randn(shape) for shape in sizes] for _ in range(3)])
        kernels, reads = zip(*(counted(subject.step) for _ in range(20)))
        rows.append([f"`{name}`", spread(kernels, ".0f"), spread(reads, ".0f")])
    publish("step-calls", table(["ResNet-18, over 20 steps", "Calls that are not views", "Reads of the device"], rows))


def compiled():
    builders = {
        "Adam(fused=True)": lambda p: torch.optim.Adam(p, 1e-5, fused=True),
        "VRHalpernAdam(compile=True)": lambda p: vh.VRHalpernAdam(p, 1e-5, compile=True),
    }
    ratios, seconds, _ = race(builders, shapes()["ResNet-18"], 7)
    publish(
        "step-compiled",
        table(
            ["ResNet-18", f"Over fused Adam's {seconds * 1e3:.2g} ms"],
            [(f"`{n}`", f"{r:.2f}") for n, r in ratios.items()][1:],
        ),
    )


def scaling():
    rows = []
    for name, build in MAIN.items():
        sizes = [[(1024, 1024)] * layers for layers in (12, 120)]
        small, large = (Subject(build, s, [[torch.randn(shape) for shape in s] for _ in range(2)]) for s in sizes)
        small.seconds(2), large.seconds(2)
        rows.append([f"`{name}`", f"{statistics.median(large.seconds(8) / small.seconds(8) for _ in range(3)):.1f}"])
    publish("step-scaling", table(["", "Step time at 126M parameters over that at 12.6M"], rows))


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fit():
    images = torch.rand(64 * 32, 1, 28, 28) * 2 - 1
    game, loader = (
        plain_dcgan(images.shape[1:], optimizer=OptimizerConfig("vrhalpern-adam")),
        DataLoader(TensorDataset(images), 64, shuffle=True),
    )
    optimizer = vh.VRHalpernAdam(game.param_groups(), 1e-4)
    vh.fit(game, optimizer, loader, 1, progress=False)
    player_loss, losses, calls = game.player_loss, game.losses, []
    game.player_loss = lambda player, batch: calls.append(player) or player_loss(player, batch)
    game.losses = lambda batch: calls.append(None) or losses(batch)
    params = {name: list(module.parameters()) for name, module in game.players().items()}

    def fitted():
        calls.clear()
        with tempfile.TemporaryDirectory() as folder:
            vh.fit(game, optimizer, loader, 2, folder, residual_every=0, progress=False)

    def bare():
        for player in calls:
            game.zero_grad()
            player_loss(player, [images[:64]]).mean().backward(inputs=params[player])

    rows = [
        [
            "`fit()` with logging and a checkpoint, DCGAN, over the gradient evaluations that it makes",
            statistics.median(timed(fitted) / timed(bare) for _ in range(5)),
        ]
    ]

    class Classifier(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.model = mlp(784, 128, 10)

        def players(self):
            return {"model": self.model}

        def losses(self, batch):
            return {"model": torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1], reduction="none")}

    x, y, classifier = torch.rand(60_000, 784), torch.randint(10, (60_000,)), Classifier()
    full = classifier.full_closure(DataLoader(TensorDataset(x, y), 245))

    def sliced():
        classifier.zero_grad()
        for batch in zip(x.split(245), y.split(245)):
            (classifier.losses(batch)["model"].sum() / len(x)).backward()

    rows.append(
        [
            "A full pass over 60,000 images in memory, MLP, over slicing the tensor",
            statistics.median(timed(full) / timed(sliced) for _ in range(9)),
        ]
    )
    publish("loop-cost", table(["", "Ratio"], [(name, f"{ratio:.2f}") for name, ratio in rows]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ["steps", "early", "thin", "many", "peak", "calls", "compiled", "scaling", "fit"]:
        globals()[part]()
