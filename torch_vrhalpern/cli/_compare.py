"""`vrhalpern compare`."""

import argparse
import functools

from ..recipes._commands.comparison import compare
from ..recipes._run import config_file
from . import _scores, _user_networks
from ._folders import closing_lines, default_folder
from ._settings import CONFIGS


def run(args: argparse.Namespace) -> int:
    dataset = _user_networks.typed_dataset(args, CONFIGS[args.recipe])
    config = config_file.load(CONFIGS[args.recipe], [args.config] if args.config else [], args.settings)
    folder = args.out or default_folder(f"compare-{args.recipe}", args.overwrite)
    own = functools.partial(_user_networks.trainers_arguments, args, config, dataset)
    print(f"\n{_scores.table(compare(config, folder, args.adam_lr, args.overwrite, own))}")
    print("Both have averaged weights. This is one seed, and neither rate was tuned on your data:")
    print("try others with --seed, --optimizer.lr and --adam_lr.")
    print(closing_lines(folder))
    return 0
