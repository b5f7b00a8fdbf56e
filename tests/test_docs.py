"""The code in the README and the docs runs, and their links lead somewhere. The site's build checks the anchors."""

import contextlib
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, scoring_quickly
from own_networks import as_folder
from picture_helpers import photographs, tiny_network
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import cli
from torch_vrhalpern.cli._parser import build_parser
from torch_vrhalpern.cli._settings import CONFIGS
from torch_vrhalpern.recipes._data.data_settings import DATA_SETTINGS, DataSettings
from torch_vrhalpern.recipes._run import config_file
from torch_vrhalpern.recipes.gan.projected import _backbone, _codes

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
NETS = """
from picture_helpers import photographs
import torch
from torch import nn

def Generator():
    return nn.Sequential(nn.ConvTranspose2d(100, 3, 32), nn.Tanh())

def gan():
    return Generator(), nn.Conv2d(3, 1, 32), (100, 1, 1)

def classifier():
    return nn.Sequential(nn.Flatten(), nn.Linear(3072, 2))

def dataset():
    return torch.utils.data.TensorDataset(photographs(), torch.arange(120) // 60)
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(*languages):
    pages = [page for page in PAGES if any(blocks(page, language) for language in languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def commands_in(block):
    found = re.findall(r"(?:vrhalpern) ((?:train|audit|solve|sample|reproduce|compare|export|evaluate)[^#\n&]*)", block)
    return list(map(shlex.split, found))


def write_what_a_reader_has():
    as_folder("photos", photographs(), torch.arange(120) // 60, ["red", "blue"])
    as_folder("few_photos", photographs(20, seed=1), [0] * 20, ["all"])
    as_folder("imagenet_sample", photographs(8), torch.arange(8) % 2, ["n01440764", "n01443537"])
    np.savez("more_digits.npz", x=np.random.rand(50, 8, 8), y=np.arange(50) % 10)
    shutil.make_archive("pictures", "zip", "photos")
    shutil.copytree(ROOT / "configs", "configs")
    Path("nets.py").write_text(NETS)
    rows = pd.DataFrame({"age": np.random.randint(38, 43, 300), "churn": np.random.choice(["yes", "no"], 300)})
    rows.assign(spent=np.random.rand(300)).to_csv("customers.csv", index=False)
    rows = rows[["age"]].assign(income=np.random.rand(300), repaid=np.arange(300) % 2)
    rows.to_csv("applicants.csv", index=False)
    rows.assign(region=np.random.choice(["north", "south"], 300), date=1).to_csv("loans.csv", index=False)
    torch.export.save(torch.export.export(nn.Linear(2, 2).eval(), (torch.zeros(4, 2),)), "model.pt2")
    pd.DataFrame([[3, 0], [0, 1]]).to_csv("payoffs.csv", header=False, index=False)
    pd.DataFrame([[3, 0], [0, 1]]).to_excel("payoffs.xlsx", sheet_name="final", header=False, index=False)
    tiny_network()


def shortened(words):
    """With a tiny budget, a tiny network in place of a pretrained one, and few samples."""
    words = ["network" if word.startswith("timm/") else word for word in words]
    for flag in {"--minutes", "--evaluations", "--count"} & set(words):
        del words[words.index(flag) : words.index(flag) + 2]
    if words[0] in ("train", "compare") and "worst-group" not in words:
        words += ["--evaluations", "256" if "--resume" in words else "128", "--hidden", "16", "--precision", "float32"]
        words += ["--audit_samples", "4"] * (words[1] == "robust")
    return words + ["--count", "8"] * (words[0] in ("sample", "audit") or "--epsilon" in words or "--features" in words)


@pages_with("python", "sh")
def test_the_code_runs_in_order(page, monkeypatch):
    monkeypatch.setattr(_backbone, "DEFAULT", "network")
    monkeypatch.setattr(_codes, "_MOST_STEPS", 50)
    if uses_trainers := "vrhalpern " in "".join(blocks(page, "sh")):
        write_what_a_reader_has()
    model, loader = nn.Linear(4, 3), DataLoader(TensorDataset(torch.randn(64, 4), torch.randint(3, (64,))), 16)
    exec(NETS, nets := {})
    names = {"model": model, "loader": loader, "criterion": nn.CrossEntropyLoss(), "Generator": nets["Generator"]}
    names |= dict(zip("GD", nets["gan"]())) | dict.fromkeys(["dataset", "test_set"], nets["dataset"]())
    names["net"], before = nets["classifier"](), model.weight.clone()
    with scoring_quickly() if uses_trainers else contextlib.nullcontext():
        for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            if language == "python":
                exec(compile(block.replace("minutes=5", "evaluations=128"), page.name, "exec"), names)
            for words in commands_in(block) if language == "sh" else ():
                assert words[0] == "reproduce" or cli.main(shortened(words)) == 0, words  # its own tests run that
    assert torch.equal(model.weight, before) != any("model.parameters()" in block for block in blocks(page, "python"))


@pages_with("diff")
def test_diffs_show_lines_of_the_tested_examples(page):
    examples = {line.strip() for path in (ROOT / "examples").glob("*.py") for line in path.read_text().splitlines()}
    shown = {line[1:].strip() for block in blocks(page, "diff") for line in block.splitlines() if line[:1] in "+ "}
    assert shown - examples == set()


@pages_with("sh")
def test_commands_use_flags_that_exist(page):
    """As they stand, with the flags that `shortened` takes away."""
    for words in commands_in("".join(blocks(page, "sh"))):
        args, settings = build_parser().parse_known_args(words)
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


def test_every_picture_is_shown_on_a_page():
    text = "".join(page.read_text() for page in PAGES)
    assert [path.name for path in (ROOT / "docs/images").iterdir() if f"images/{path.name})" not in text] == []
