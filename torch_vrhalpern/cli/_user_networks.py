"""The networks and data that a command names as FILE.py:FUNCTION. Only what is typed in the command is ever run."""

import argparse
from typing import Any

from torch.utils.data import Dataset

from ..recipes._data.data_settings import DATASET
from ..recipes._run import config_file, import_by_name
from ..recipes._run.config import SHARED_DEFAULTS, TrainingConfig
from ..recipes._run.devices import default_device


def typed_dataset(args: argparse.Namespace, kind: type) -> str | None:
    """The function that --data names, if any. It is taken out of the settings, which a run would keep."""
    known = list(config_file.flatten(kind()))
    name = config_file.overrides_in(kind, args.settings, known).get("data", "")
    if not import_by_name.is_function(name):
        return None
    args.settings = [*args.settings, "--data", DATASET]
    return name


def training_and_test(name: str, seed: int) -> tuple[Any, Any]:
    """The function returns data as the trainers take it, or two Datasets."""
    result = import_by_name.result_of(name, seed)
    is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], Dataset | tuple)
    return result if is_pair else (result, None)


def test_data(name: str | None) -> Any:
    """A path as it is; of a function's training and test data, the second."""
    if name is None or not import_by_name.is_function(name):
        return name
    training, test = training_and_test(name, seed=0)
    return training if test is None else test


def trainers_arguments(args: argparse.Namespace, config: TrainingConfig, dataset: str | None) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    seed = SHARED_DEFAULTS["seed"] if config.seed is None else config.seed
    if args.network is not None:
        arguments = (
            import_by_name.gan_arguments(args.network, seed) if args.recipe == "gan" else {"model": args.network}
        )
        if args.recipe == "gan" and config.device is None:  # a command's networks have no place of their own yet
            config.device = default_device()
    if dataset is not None:
        arguments["data"], test = training_and_test(dataset, seed)
        arguments |= {"test_data": test} if args.recipe == "robust" else {}
    return arguments
