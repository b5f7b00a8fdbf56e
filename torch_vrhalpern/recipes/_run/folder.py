"""A run's folder: its lock, and the files that a trainer leaves there."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from typing import Any

from ..._runtime import ranks
from ...training import CheckpointError, FitResult, _checkpoint, _folder
from ...training._run_state import on_first_rank
from . import config_file, plots
from .own_files import AUDIT, CONFIG, DATA, METRICS, REPORT, OwnFiles, listed_hashes
from .plan import config_that_repeats
from .request import Request
from .saved import RunDescription

OWN_FILES = (CONFIG, METRICS, DATA, "samples.png", "nearest.png", "attacks.png", "residual.png")


class RunFolder(contextlib.ExitStack):
    """Entering this context locks the folder and prepares it.

    That needs a plan, so bad input never destroys an old run.

    Attributes:
        run: its description, which each checkpoint keeps.
        writes: whether this process is the one that does.
        failed: the error of each part of the scoring that had one.
    """

    def __init__(self, request: Request, run: RunDescription) -> None:
        super().__init__()
        self.path, self.writes, self._request, self.run = request.folder, ranks.rank() == 0, request, run
        self.failed: dict[str, str] = {}

    def __enter__(self) -> "RunFolder":
        try:
            on_first_rank(self._claim)
        except BaseException:
            self.close()
            raise
        return self

    def _claim(self) -> None:
        request, run = self._request, self.run
        self.enter_context(_folder.locked(self.path, lend=True))
        # A page is one of the run's files only if such a run writes it. Beside any other, that name is the user's.
        pages = {REPORT: run.is_table, AUDIT: run.recipe == "robust"}
        names = [*OWN_FILES, *(name for name in pages if pages[name] or name in listed_hashes(self.path))]
        self._files = OwnFiles(self.path, names, _folder.holds_a_run(self.path))
        _folder.claim(self.path, resume=request.resume, overwrite=request.overwrite, also=self._files.paths)
        if request.stored is not None and request.stored.record["samples"] != run.record["samples"]:
            _checkpoint.forget_batch_order(self.path)
        record = json.dumps({"format": 1, **run.record}, indent=1, ensure_ascii=False)
        self.write(DATA, record.encode(errors="backslashreplace"))
        self.write_config()

    def write_config(self) -> None:
        self.write(CONFIG, config_file.dump(config_that_repeats(self.run.settings, type(self._request.config))))

    def write(self, name: str, content: bytes | str) -> None:
        if self.writes:
            self._files.write(name, content)

    @contextlib.contextmanager
    def scoring(self, part: str) -> Iterator[None]:
        """An error in this part of the scoring costs the run nothing else."""
        try:
            yield
        except (OSError, CheckpointError, Warning):
            raise
        except Exception as error:  # the user's network may raise anything
            self.failed[part] = f"{type(error).__name__}: {error}"
            warnings.warn(f"The run goes on without its {part}. {self.failed[part]}", RuntimeWarning, stacklevel=3)

    def finish(
        self, result: FitResult, scores: dict[str, Any], curve: plots.ScoreCurve | None = None
    ) -> dict[str, Any]:
        counts = {name: getattr(result, name) for name in ("epochs", "steps", "sample_evaluations", "residual")}
        metrics = {"format": 1, **scores, **counts} | ({"failed": self.failed} if self.failed else {})
        if self.writes:
            self.write(METRICS, json.dumps(metrics, indent=2) + "\n")
            self.write("residual.png", plots.residual_plot(self.path, curve))
        return metrics
