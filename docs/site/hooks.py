"""What the site has beyond docs/: the top-level pages, the examples, and the generated reference.

The pages are written as plain Markdown, with links into the repository. Here those links are pointed at the site's
copies, and formulas become MathML, which browsers draw without a script.
"""

import ast
import contextlib
import io
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import torch_vrhalpern
from torch_vrhalpern import cli, optim, problems, prox, recipes

ROOT = Path(__file__).parents[2]
TOP_LEVEL = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
COMMANDS = [
    *(f"{command} {recipe}" for command in ("train", "compare") for recipe in ("gan", "robust")),
    *("sample", "evaluate", "audit", "export", "solve", "reproduce"),
]
FIRST = [optim.VRHalpernSOAP, optim.VRHalpern]
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[#)])")


def page_for(path):
    """The site's page for a path in the repository."""
    if path in TOP_LEVEL:
        return TOP_LEVEL[path]
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "examples":
        return "examples/index.md"
    return f"{path.removesuffix('.py')}.md" if path.startswith("examples/") else f"source/{path.lstrip('.')}.md"


def in_repository(link, page):
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def listing(path):
    return f"# {path}\n\n````{Path(path).suffix[1:] or 'text'}\n{(ROOT / path).read_text()}````\n"


def gallery(examples):
    rows = []
    for path in examples:
        summary = " ".join(ast.get_docstring(ast.parse(path.read_text())).partition("\n\n")[0].split())
        rows.append(f"| [{path.name}]({path.stem}.md) | {summary} |\n")
    return "# Examples\n\nScripts to copy. The tests run each.\n\n| Script | Shows |\n| --- | --- |\n" + "".join(rows)


def reference(title, members, inherited=False):
    entries = (
        f"::: {each.__module__}.{each.__name__}\n    options: {{inherited_members: {inherited}}}" for each in members
    )
    return "\n\n".join([f"# {title}", *entries])


def public(module):
    return [getattr(module, name) for name in module.__all__ if callable(getattr(module, name))]


def help_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main([*command.split(), "--help"])
    return f"## {command}\n\n```text\n{text.getvalue()}```"


def on_files(files, config):
    examples = sorted((ROOT / "examples").glob("*.py"))
    written = [*TOP_LEVEL, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {in_repository(link, page) for page in written for link in LINK.findall((ROOT / page).read_text())}
    linked |= {f"examples/{path.name}" for path in examples}
    library = dict.fromkeys([*public(torch_vrhalpern), *public(problems), *public(prox)])
    pages = {
        page_for(path): listing(path) for path in linked if not path.startswith("docs/") and (ROOT / path).is_file()
    }
    pages |= {page: (ROOT / path).read_text() for path, page in TOP_LEVEL.items()}
    pages |= {
        "examples/index.md": gallery(examples),
        "reference/optimizers.md": reference("Optimizers", dict.fromkeys([*FIRST, *public(optim)]), inherited=True),
        "reference/library.md": reference(
            "Games and training", [each for each in library if each not in public(optim)]
        ),
        "reference/recipes.md": reference("Trainers", public(recipes), inherited=True),
        "reference/commands.md": "\n\n".join(["# The command line", *map(help_of, COMMANDS)]),
    }
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    if here.startswith(("examples/", "source/")):
        return markdown
    origin = next((path for path, each in TOP_LEVEL.items() if each == here), f"docs/{here}")

    def on_the_site(link):
        return posixpath.relpath(page_for(in_repository(link[0], origin)), posixpath.dirname(here) or ".")

    def as_mathml(block):
        return f'<div class="formula">{convert(block[1], display="block")}</div>'

    return re.sub(r"^```math\n(.*?)\n```", as_mathml, LINK.sub(on_the_site, markdown), flags=re.DOTALL | re.MULTILINE)
