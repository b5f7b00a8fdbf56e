"""`vrhalpern compare`."""

import argparse

from ..recipes._run import config_file
from ..recipes._saved.comparison import compare
from . import _scores
from ._folders import closing_lines, default_folder
from ._settings import CONFIGS
from ._train import note_old_defaults


def run(args: argparse.Namespace) -> int:
    config = config_file.load(CONFIGS[args.recipe], [args.config] if args.config else [], args.settings)
    note_old_defaults(config)
    folder = args.out or default_folder(f"compare-{args.recipe}", args.overwrite)
    print(f"\n{_scores.table(compare(config, folder, args.adam_lr, args.overwrite))}")
    print("Both have averaged weights. This is one seed, and neither rate was tuned on your data:")
    print("try others with --seed, --optimizer.lr and --adam_lr.")
    print(closing_lines(folder))
    return 0
