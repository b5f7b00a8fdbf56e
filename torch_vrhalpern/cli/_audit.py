"""`vrhalpern audit`."""

import argparse
import json
import sys

from ..recipes import audit
from ..recipes._data.data_settings import DATA_SETTINGS, DataSettings
from ..recipes._run import config_file
from . import _user_networks
from ._folders import check_free

_PASSED_ON = ("norm", "mean", "std", "bounds", "fixed", "count", "steps", "autoattack", "network", "device", "seed")


def run(args: argparse.Namespace) -> int:
    options = config_file.overrides_in(DataSettings, args.settings, DATA_SETTINGS)
    if args.image_size is not None:
        options["image_size"] = args.image_size
    if args.out is not None:
        if args.out.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"The report is a web page, and --out is {args.out}. End its name with .html.")
        check_free([args.out], args.overwrite)
    options |= {name: getattr(args, name) for name in _PASSED_ON}
    report = audit(
        args.model, _user_networks.test_data(args.data), args.epsilon, progress=sys.stderr.isatty(), **options
    )
    print(json.dumps(report.as_dict(), indent=1) if args.json else report, flush=True)
    if args.out is not None:
        report.save(args.out)
        print(f"The report is in {args.out}.", file=sys.stderr if args.json else sys.stdout)
    return 0
