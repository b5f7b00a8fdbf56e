"""The package as it is installed: its imports, its public names, and its wheel."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT

import torch_vrhalpern

PACKAGE = ROOT / "torch_vrhalpern"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_optim_has_one_file_for_each_method():
    files = {path.stem for path in (PACKAGE / "optim").glob("*.py")} - {"__init__"}
    methods = [getattr(torch_vrhalpern, name) for name in torch_vrhalpern.optim.__all__ if name != "NonFiniteError"]
    assert sorted(method.__module__.rpartition(".")[2] for method in methods) == sorted(files)


def test_importing_loads_no_heavy_package_but_torch():
    program = "import sys, torch, numpy.random; before = set(sys.modules)\n"
    program += "from torch_vrhalpern import *; print(*set(sys.modules) - before)"
    loaded = {name.partition(".")[0] for name in run(sys.executable, "-c", program).split()}
    assert loaded - set(sys.stdlib_module_names) <= {"torch_vrhalpern", "torch", "numpy"}


@pytest.mark.parametrize("module", ["", ".prox", ".optim", ".training", ".problems", ".recipes"])
def test_every_public_name_is_in_the_api_page(module):
    page = (ROOT / "docs/reference/api.md").read_text()
    names = importlib.import_module(f"torch_vrhalpern{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


WITHOUT_TABLES = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "pyarrow", "faker", "openpyxl", "defusedxml"]))
from torch_vrhalpern.recipes import *
from torch_vrhalpern import cli
for command in sys.argv[1:]:
    assert cli.main(command.split()) == 1
try:
    from torch_vrhalpern.recipes import TableGAN
except ImportError as error:
    print(error, file=sys.stderr)
"""


def test_a_table_without_its_extra_gets_one_line_that_says_how_to_install_it():
    Path("t.csv").write_text("a,b\n1,2\n")
    with zipfile.ZipFile("game.xlsx", "w") as workbook:
        workbook.writestr("sheet", "")
    shutil.copytree(ROOT / "tests/fixtures/format-4/table", "table")
    commands = [
        "train gan --data t.csv",
        "train robust --data diabetes",
        "solve game.xlsx",
        "sample table --protect false",
    ]
    done = subprocess.run([sys.executable, "-c", WITHOUT_TABLES, *commands], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    assert len(lines) == 5 and all('pip install "torch-vrhalpern[tables]"' in line for line in lines), done.stderr
    assert not Path("runs").exists()


def test_the_main_job_runs_from_a_wheel_built_from_a_git_url(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(PACKAGE, source / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, "init"), run(*git, "add", "."), run(*git, "commit", "--no-gpg-sign", "-m", "Package")
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-build-isolation"]
    run(*pip, "wheel", *offline, "--wheel-dir", "wheels", f"git+{source.as_uri()}")
    run(*pip, "install", *offline, "--target", "site", *Path("wheels").glob("*.whl"))
    shutil.rmtree(source)
    assert Path("site/torch_vrhalpern/py.typed").exists() and len(list(Path("site").rglob("*.jinja"))) == 2
    shipped, own = ({p.relative_to(root) for p in root.rglob("*.py")} for root in (Path("site", PACKAGE.name), PACKAGE))
    assert shipped == own
    assert Path(f"site/torch_vrhalpern-{torch_vrhalpern.__version__}.dist-info").is_dir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert "classes_covered" in run("site/bin/vrhalpern", "train", "gan", "--epochs", "1", env=environment)
