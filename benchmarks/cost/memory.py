"""Peak memory of fit() with ten times the samples, and with ten times the steps, each in a process of its own."""

import os
import resource
import subprocess
import sys
import tempfile

from benchmarks.common import publish, table


def measure(samples, steps):
    import torch
    from torch.utils.data import DataLoader

    import torch_vrhalpern as vh
    from torch_vrhalpern.recipes._run.layers import mlp

    class Autoencoder(vh.GameModule):
        def __init__(self, width):
            super().__init__()
            self.model = mlp(64, width, 64)

        def players(self):
            return {"model": self.model}

        def losses(self, batch):
            return {"model": (self.model(batch) - batch).square().mean(1)}

    def run(width, data, steps):
        game = Autoencoder(width)
        sampler = vh.FreshSampler(len(data), 512, num_batches=steps // 2)
        optimizer = vh.VRHalpern(game.param_groups(), 1e-3, num_samples=len(data), refresh_probability=0.02, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            vh.fit(game, optimizer, DataLoader(data, batch_sampler=sampler), 2, folder, progress=False)

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # which Linux gives in KiB

    torch.set_num_threads(1)
    run(2, torch.rand(512, 64), 4)  # loads every library that the run needs
    data = torch.rand(samples, 64)
    before = peak()
    run(4096, data, steps)
    print(peak() - data.nbytes / 2**20, peak() - before)


def main():
    # Without this, glibc keeps freed blocks, and the peak shows the allocator's luck.
    environment, rows = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}, []
    for samples, steps in (5_000, 20), (50_000, 20), (5_000, 200):
        command = [sys.executable, "-m", __spec__.name, str(samples), str(steps)]
        output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
        rows.append([f"{samples:,}", steps, *map(float, output.split())])
    first = rows[0]
    cells = [[*row[:2], *(f"{row[i]:.0f} ({row[i] / first[i] - 1:+.1%})" for i in (2, 3))] for row in rows]
    publish("memory", table(["Samples", "Steps", "Peak beyond the data, MiB", "Of that, the run's own"], cells))


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
