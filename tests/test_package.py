"""The package as it is installed: its imports, its public names, and its wheel."""

import ast
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import torch_vrhalpern

PACKAGE = ROOT / "torch_vrhalpern"
ROWS = [
    *("_runtime", "prox", "sampling", "optim", "game", "lipschitz", "training", "problems", "_files", "recipes"),
    *("__init__", "cli", "__main__"),
]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def imports():
    """(importing file, imported name) within the package, each as its parts below the package."""
    for path in PACKAGE.rglob("*.py"):
        here = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = node.module.split(".") if node.module else []
                for alias in node.names:
                    there = (*here[: -node.level], *module, alias.name)
                    yield here, there if there[0] in ROWS else ("__init__", *there)


def test_imports_go_one_way():
    assert [(here, there) for here, there in imports() if ROWS.index(there[0]) > ROWS.index(here[0])] == []


def test_no_row_reaches_into_the_private_folders_of_another():
    def is_private_folder(row, name):
        return name.startswith("_") and (PACKAGE / row / name).is_dir()

    crossing = [(here, there) for here, there in imports() if here[0] != there[0] and len(there) > 1]
    crossing = [(here, there) for here, there in crossing if (here[0], there[0]) != ("cli", "recipes")]  # its front
    assert crossing and [(here, there) for here, there in crossing if is_private_folder(*there[:2])] == []


def test_optim_has_one_file_for_each_method_and_its_machinery_knows_no_mathematics():
    files = {path.stem for path in (PACKAGE / "optim").glob("*.py")} - {"__init__"}
    methods = [getattr(torch_vrhalpern, name) for name in torch_vrhalpern.optim.__all__ if name != "NonFiniteError"]
    assert sorted(method.__module__.rpartition(".")[2] for method in methods) == sorted(files)
    assert [here for here, there in imports() if "_core" in here and "_parts" in there] == []


def test_importing_loads_no_heavy_package_but_torch():
    program = "import sys, torch, numpy.random; before = set(sys.modules)\n"
    program += "from torch_vrhalpern import *; print(*set(sys.modules) - before)"
    loaded = {name.partition(".")[0] for name in run(sys.executable, "-c", program).split()}
    assert loaded - set(sys.stdlib_module_names) <= {"torch_vrhalpern", "torch", "numpy"}


@pytest.mark.parametrize("module", ["", ".prox", ".optim", ".training", ".problems", ".recipes"])
def test_every_public_name_is_in_the_api_page(module):
    page = (ROOT / "docs/api.md").read_text()
    names = importlib.import_module(f"torch_vrhalpern{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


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
