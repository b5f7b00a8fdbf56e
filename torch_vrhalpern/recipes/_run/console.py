"""What a run prints beside its progress bar."""

import sys

from tqdm.auto import tqdm

from ..._files.data import describe
from .plan import Plan, Request


def say(request: Request, text: str) -> None:
    if request.shows_progress:
        tqdm.write(text)
        sys.stdout.flush()


def announce(request: Request, plan: Plan) -> None:
    say(request, describe(plan.record))
    if plan.config.precision == "bfloat16":
        say(request, "Training is in bfloat16 (--precision), and scoring in float32.")
