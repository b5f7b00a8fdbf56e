"""What all commands share."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from torch_vrhalpern import cli
from torch_vrhalpern.cli._parser import build_parser


def commands(parser, words=()):
    yield list(words), parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from commands(inner, (*words, name))


def test_no_help_loads_torch():
    program = f"""
import contextlib, sys
from torch_vrhalpern import cli
for words in {[words for words, _ in commands(build_parser())]}:
    with contextlib.suppress(SystemExit):
        cli.main([*words, "--help"])
sys.exit(bool({{"torch", "numpy"}} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("usage:") == 13, done.stderr


def test_every_flag_has_a_sentence():
    actions = [action for _, parser in commands(build_parser()) for action in parser._actions]
    flags = [action for action in actions if not isinstance(action, argparse._SubParsersAction)]
    assert [action.dest for action in flags if not re.fullmatch(r"[A-Z].*\.", action.help or "")] == []


def test_a_missed_tolerance_is_said_and_the_bar_agrees_with_the_summary(capsys):
    command = ["train", "robust", "--model", "worst-group", "--out", "run"]
    assert cli.main([*command, "--evaluations", "1000"]) == 3
    assert "did not reach tol=0.001" in capsys.readouterr().out
    assert cli.main([*command, "--resume", "--evaluations", "1e8"]) == 0
    (summary, bar), metrics = capsys.readouterr(), json.loads(Path("run/metrics.json").read_text())
    last = re.split(r"[\r\n]", bar.strip())[-1]
    assert last.startswith("100%") and "lower is better" in summary and "higher is better" in summary
    for part in f"{metrics['epochs']} epochs", f"{metrics['residual']:.3g}":
        assert part in last and part in summary


def test_one_epoch_is_singular_in_the_bar_and_the_summary(capsys):
    assert cli.main(["train", "robust", "--epochs", "1", "--hidden", "4"]) == 0
    summary, bar = capsys.readouterr()
    assert "1 epoch and" in summary and "1 epoch, residual" in bar
