"""What a run prints beside its progress bar."""

import sys

from tqdm.auto import tqdm

from .._data.data import describe
from .devices import default_device
from .request import Request
from .saved import RunDescription


def say(request: Request, text: str) -> None:
    if request.shows_progress:
        tqdm.write(text)
        sys.stdout.flush()


def announce(request: Request, run: RunDescription) -> None:
    say(request, describe(run.record))
    if (device := run.settings["device"]) != "cpu" or default_device() != "cpu":
        say(request, f"Training on {device} (--device).")
    if run.settings["precision"] == "bfloat16":
        say(request, "Training is in bfloat16 (--precision), and scoring in float32.")
