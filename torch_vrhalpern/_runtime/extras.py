"""The optional packages, which come with the extras."""

import importlib.util

FOR_TABLES = ("pandas", "pyarrow", "faker", "openpyxl", "defusedxml")


class MissingExtra(ImportError, ValueError):
    pass


def install_command(extra: str) -> str:
    """In double quotes, which every shell takes; zsh would expand the bare brackets."""
    return f'`pip install "torch-vrhalpern[{extra}]"`'


def has_tables() -> bool:
    return all(map(importlib.util.find_spec, FOR_TABLES))


def require_tables() -> None:
    if not has_tables():
        raise MissingExtra(f"Tables and workbooks need the `tables` extra. Run {install_command('tables')}.")
