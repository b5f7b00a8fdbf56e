"""`vrhalpern export`."""

import argparse

import torch

from .._runtime import checks
from ..recipes._commands.export import exported, model_of
from ..recipes._run.own_files import METADATA
from ..recipes._run.saved import SavedRun
from ..training._checkpoint import write_file
from ._folders import check_free


def run(args: argparse.Namespace) -> int:
    ending = args.out.suffix.lower()
    checks.one_of("The file's ending", ending, (".pt2", ".onnx"))
    check_free([args.out], args.overwrite)
    saved = SavedRun(args.run)
    saved.check_may_leave(args.protect == "true")
    print(saved, flush=True)
    model = model_of(saved, args.network)
    write_file(args.out, exported(model, ending))
    about: dict = model.metadata  # type: ignore[assignment]
    samples = f"samples of shape (N, {', '.join(map(str, about['sample_shape']))}), in the data's units"
    if about["kind"] == "classifier":
        print(f"Wrote {args.out}. It takes {samples}, and returns a score for each class.")
    else:
        classes = " and N class numbers" if about["conditional"] else ""
        noise = f"normal noise of shape (N, {', '.join(map(str, about['noise_shape']))})"
        print(f"Wrote {args.out}. It takes {noise}{classes}, and returns {samples}.")
    if saved.is_table:
        print("Each is a row, with text one-hot, times in seconds since 1970, NaN if missing, and no ids or free text.")
    print(f"The classes' names and the units are inside it, as {METADATA}.")
    if ending == ".pt2":
        print(f"Open it with torch {torch.__version__} or later; older releases may not read it.")
    return 0
