"""One other synthesiser on one table, at its defaults and on one thread. It can run in an environment of its own.

    python benchmarks/tables/peers.py METHOD TRAINING.csv SAMPLES.csv

It writes as many rows as it read, and beside them a .json file with the seconds that training took.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch


def text_columns(frame):
    return [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]


def ctgan(frame):
    from ctgan import CTGAN

    model = CTGAN()
    model.fit(frame, text_columns(frame))
    return model.sample


def tvae(frame):
    from ctgan import TVAE

    model = TVAE()
    model.fit(frame, text_columns(frame))
    return model.sample


def arf(frame):
    from arfpy.arf import arf

    model = arf(frame.astype(dict.fromkeys(text_columns(frame), "category")))
    model.forde()
    return model.forge


METHODS = {"ctgan": ctgan, "tvae": tvae, "arf": arf}

if __name__ == "__main__":
    method, source, target = sys.argv[1:]
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.random.seed(0)
    training = pd.read_csv(source)
    start = time.perf_counter()
    draw = METHODS[method](training)
    seconds = time.perf_counter() - start
    draw(len(training)).to_csv(target, index=False)
    Path(target).with_suffix(".json").write_text(json.dumps({"seconds": seconds}))
