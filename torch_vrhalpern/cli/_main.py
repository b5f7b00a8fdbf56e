"""Running a command. Each is imported only when it is asked for, as some load heavy packages."""

import argparse
import io
import logging
import re
import signal
import sys
from collections.abc import Sequence

from ..optim import NonFiniteError
from ..training import CheckpointError
from ._parser import build_parser


def _dispatch(args: argparse.Namespace, settings: list[str]) -> int:
    if args.command == "solve":
        from ._solve import solve_file

        decimal = {"point": ".", "comma": ",", None: None}[args.decimal]
        options = {"tol": args.tol, "max_epochs": args.max_epochs, "minimiser": args.minimiser, "labels": args.labels}
        options |= {"sheet": args.sheet, "pairs": args.pairs}
        report, converged = solve_file(args.file, decimal=decimal, as_json=args.json, **options)
        print(report)
        return 0 if converged else 3

    if args.command == "train":
        from ._train import train

        train(args.recipe, args.config, settings, args.out, args.resume, args.overwrite)
    elif args.command == "sample":
        from ._sample import write_samples

        write_samples(args.run, args.out, args.count, args.seed, not args.last, args.overwrite)
    else:
        from ._reproduce import run_reproduce

        run_reproduce(args.config, settings, args.out, args.full, args.overwrite)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = build_parser()
    args, settings = parser.parse_known_args(argv)
    if settings and args.command in ("solve", "sample"):
        parser.error(f"unrecognized arguments: {' '.join(settings)}")
    if isinstance(sys.stdout, io.TextIOWrapper):  # names from users' files may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torch_vrhalpern").setLevel(logging.INFO)
    try:
        return _dispatch(args, settings)
    except (ValueError, OSError, CheckpointError, NonFiniteError) as error:
        print(f"vrhalpern: {error}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate memory|out of memory|bad_alloc", str(error)):
            raise
        print("vrhalpern: Memory ran out. Use less data, or lower image_size, hidden or batch_size.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
