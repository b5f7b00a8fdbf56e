"""The `vrhalpern` command. Its flags are public; its functions, apart from `main`, are not."""

from ._main import main

__all__ = ["main"]
