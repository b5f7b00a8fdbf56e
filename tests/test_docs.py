"""The code in the README and the docs runs, and their links lead somewhere."""

import re

import pytest
import torch
from helpers import ROOT
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern.cli._parser import build_parser
from torch_vrhalpern.cli._settings import CONFIGS
from torch_vrhalpern.recipes._data.data_settings import DATA_SETTINGS, DataSettings
from torch_vrhalpern.recipes._run import config_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
def test_python_blocks_run_in_order(page):
    # What the pages assume that a reader has already.
    model, loader = nn.Linear(4, 3), DataLoader(TensorDataset(torch.randn(64, 4), torch.randint(3, (64,))), 16)
    names = {"model": model, "loader": loader, "criterion": nn.CrossEntropyLoss()}
    before = model.weight.clone()
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert torch.equal(model.weight, before) != any("model.parameters()" in block for block in blocks(page, "python"))


@pages_with("diff")
def test_diffs_show_lines_of_the_tested_examples(page):
    examples = {line.strip() for path in (ROOT / "examples").glob("*.py") for line in path.read_text().splitlines()}
    shown = {line[1:].strip() for block in blocks(page, "diff") for line in block.splitlines() if line[:1] in "+ "}
    assert shown - examples == set()


@pages_with("sh")
def test_commands_use_flags_that_exist(page):
    for command in re.findall(
        r"(?:vrhalpern) ((?:train|audit|solve|sample|reproduce|compare|export|evaluate)[^#\n&]*)",
        "".join(blocks(page, "sh")),
    ):
        args, settings = build_parser().parse_known_args(command.split())
        if kind := CONFIGS.get(getattr(args, "recipe", args.command)):
            config_file.load(kind, [ROOT / args.config] if args.config else [], settings)
        else:
            assert args.command in ("audit", "evaluate") or settings == []
            config_file.overrides_in(DataSettings, settings, DATA_SETTINGS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_tables_are_there(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", text) if not (page.parent / link).exists()] == []
    assert not re.search(r"<!-- ([\w-]+) -->\n<!-- end of \1 -->", text)
