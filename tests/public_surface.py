"""Describes the public surface as plain data. Run this file to record it for a new release; never rewrite a record."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import sys
import typing
from pathlib import Path

from torch import nn

import torch_vrhalpern as vh

RECORDS = Path(__file__).parent / "fixtures" / "surface"
MODULES = ["", ".cli", ".game", ".lipschitz", ".optim", ".problems", ".prox", ".recipes", ".sampling", ".training"]


def parameters(function):
    """Name -> its position (None if only by keyword) and its default (absent if required)."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind == parameter.VAR_KEYWORD:  # which nobody has to pass
            found[parameter.name] = {"position": None, "default": "{}"}
            continue
        found[parameter.name] = {"position": None if parameter.kind == parameter.KEYWORD_ONLY else position}
        if parameter.default is not parameter.empty:
            found[parameter.name]["default"] = repr(parameter.default)
    return found


def members(kind):
    """What our own classes add to a public one: name -> a method's parameters, or nothing for an attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_vrhalpern")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names = sorted(name for name in names if not name.startswith("_") or name in ("__init__", "__call__"))
    return {
        name: parameters(getattr(kind, name)) if inspect.isfunction(getattr(kind, name, None)) else {} for name in names
    }


def flags(parser, command="vrhalpern"):
    """Command -> flag or argument -> its default and choices."""
    found = {command: {}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        for name in action.option_strings or [action.dest]:
            choices = {choice: {} for choice in action.choices or ()}
            found[command][name] = {"default": repr(action.default), "choices": choices}
            if action.required:
                del found[command][name]["default"]
    return found


def config_keys(kind):
    """Key -> its choices, or the keys of its section."""
    found = {}
    for name, hint in typing.get_type_hints(kind).items():
        if dataclasses.is_dataclass(hint):
            found[name] = config_keys(hint)
        else:
            found[name] = {choice: {} for choice in re.findall(r"'([\w-]+)'", str(hint)) if "Literal" in str(hint)}
    return found


def attributes(kind):
    """The public attributes of a new optimizer, and the keys of its groups."""
    required = {"num_samples": 4, "role": "model"}
    options = {name: value for name, value in required.items() if name in inspect.signature(kind).parameters}
    optimizer = kind(nn.Linear(1, 1).parameters(), 0.1, **options)
    names = [name for name in vars(optimizer) if not name.startswith("_")]
    return {name: {} for name in [*names, *(f"group[{key}]" for key in optimizer.param_groups[0])]}


def describe(parser, configs):
    modules, calls = {}, {}
    for suffix in MODULES:
        module = importlib.import_module(f"torch_vrhalpern{suffix}")
        modules[module.__name__] = {name: {} for name in module.__all__}
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                calls[name] = members(value) if inspect.isclass(value) else parameters(value)
    optimizers = [name for name in vh.optim.__all__ if name != "NonFiniteError"]
    return {
        "modules": modules,
        "calls": calls,
        "attributes": {name: attributes(getattr(vh, name)) for name in optimizers},
        "flags": flags(parser),
        "configs": {name: config_keys(kind) for name, kind in configs.items()},
    }


def current():
    from torch_vrhalpern.cli._parser import build_parser
    from torch_vrhalpern.cli._settings import CONFIGS

    return describe(build_parser(), CONFIGS)


def write(surface, version):
    """One line for each name."""
    sections = []
    for section, entries in surface.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        sections.append(f'"{section}": {{\n{lines}\n}}')
    with (RECORDS / f"{version}.json").open("x") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    write(current(), sys.argv[1])
