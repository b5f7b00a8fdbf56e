"""`vrhalpern compare`."""

import argparse
import functools

from ..recipes._run import config_file
from ..recipes._saved.comparison import compare
from . import _own, _scores
from ._folders import closing_lines, default_folder
from ._settings import CONFIGS
from ._train import note_old_defaults


def run(args: argparse.Namespace) -> int:
    dataset = _own.typed_dataset(args, CONFIGS[args.recipe])
    config = config_file.load(CONFIGS[args.recipe], [args.config] if args.config else [], args.settings)
    note_old_defaults(config)
    folder = args.out or default_folder(f"compare-{args.recipe}", args.overwrite)
    own = functools.partial(_own.trainers_arguments, args, config, dataset)
    print(f"\n{_scores.table(compare(config, folder, args.adam_lr, args.overwrite, own))}")
    print("Both have averaged weights. This is one seed, and neither rate was tuned on your data:")
    print("try others with --seed, --optimizer.lr and --adam_lr.")
    print(closing_lines(folder))
    return 0
