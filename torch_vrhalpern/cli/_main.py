"""Running a command. Each is imported only when it is asked for, so that the help need not wait for torch."""

import argparse
import importlib
import io
import logging
import re
import signal
import sys
from collections.abc import Sequence

from ._parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = build_parser()
    args, settings = parser.parse_known_args(argv)
    if settings and args.command in ("solve", "sample", "export"):
        parser.error(f"unrecognized arguments: {' '.join(settings)}")
    args.settings = settings
    if isinstance(sys.stdout, io.TextIOWrapper):  # names from users' files may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torch_vrhalpern").setLevel(logging.INFO)
    try:
        return _run(args)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _run(args: argparse.Namespace) -> int:
    from ..optim import NonFiniteError
    from ..training import CheckpointError

    try:
        return importlib.import_module(f"._{args.command}", __package__).run(args)
    except (ValueError, OSError, CheckpointError, NonFiniteError) as error:
        print(f"vrhalpern: {error}", file=sys.stderr)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate memory|out of memory|bad_alloc", str(error)):
            raise
        print("vrhalpern: Memory ran out. Use less data, or lower image_size, hidden or batch_size.", file=sys.stderr)
    return 1
