"""The table GAN, from and to a DataFrame."""

import dataclasses
import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from ..._runtime import ranks
from ..._runtime.replay import Replay
from ...training import CheckpointError, _checkpoint, _folder
from .._data.data_settings import FRAME, DataSource
from .._data.loading import options_of
from .._run import plots
from .._run.devices import default_device, usable_device
from .._run.folder import OWN_FILES
from .._run.own_files import METRICS, REPORT, OwnFiles
from .._run.plan import config_that_repeats
from .._run.request import Request
from .._run.saved import SavedRun
from ..gan._config import GanConfig
from ..gan._task import shown_scores
from ..gan._trainer import train_task
from ._generator.drawing import draw_rows
from ._generator.model import RowModel
from ._reading.sheet import sheet_of_frame
from ._real_rows import real_rows_in
from ._rows import Real
from ._saved import row_model_of
from ._scoring.report import curves_of, report_html
from ._scoring.scores import Scorer
from ._task import Tables, scored, warn_of_leaks

_FILES = (*OWN_FILES, REPORT)


class TableGAN:
    """Learns a table, and draws new rows with the same columns and dtypes. This is not differential privacy.

        model = TableGAN().fit(frame)
        synthetic = model.sample(1000, where={"churn": "yes"})

    Args:
        evaluations: the budget, in gradients of single rows. By default it grows with the table.
        kinds: overrides the inferred kinds, as in {"zip": "category"}: category, number, time, id, text or personal.
        rules: that every row must keep, such as "total = fare + tip", "city = f(zip)" or "end >= start".
        no_rules: the columns for which no rule is sought, or "all".
        person: the column or index whose values show which rows belong to one person, or "none".
        protect: keep personal columns, rare categories and extreme values out of the samples, and refuse to sample from
            a model that copies. It is on by default.
        unprotected: the columns for which that is off.
        progress: print each column's kind, the rules and the protections, and show a progress bar.
        settings: any others of `GanConfig`, such as `label`, `holdout`, `hidden` or `device`.
    """

    def __init__(
        self,
        evaluations: int | None = None,
        seed: int | None = None,
        *,
        kinds: Mapping[Any, str] | str | None = None,
        rules: Iterable[str] | str | None = None,
        no_rules: Iterable[Any] | str | None = None,
        person: Any = None,
        protect: bool | None = None,
        unprotected: Iterable[Any] | str | None = None,
        progress: bool = True,
        **settings: Any,
    ) -> None:
        entries = [f"{name}={kind}" for name, kind in kinds.items()] if isinstance(kinds, Mapping) else kinds
        lists = {"kinds": _joined(entries, ","), "rules": _joined(rules, ";"), "no_rules": _joined(no_rules, ",")}
        settings |= lists | {name: _joined(settings.get(name), ",") for name in ("ignore", "label")}
        settings |= {"person": _joined(person, ","), "protect": protect, "unprotected": _joined(unprotected, ",")}
        self._config = GanConfig(data=FRAME, evaluations=evaluations, seed=seed, **settings)
        self._progress, self._protects = progress, protect is not False
        self._trained: RowModel | None = None
        self._training: Real | None = None

    def fit(
        self,
        frame: pd.DataFrame,
        out: str | os.PathLike[str] | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
    ) -> "TableGAN":
        """Train, and return this object. With `out`, the run is kept in that folder as it goes, and can be resumed."""
        if out is None and (resume or ranks.world_size() > 1):
            raise ValueError("A run that resumes, or has several processes, needs its folder. Pass out.")
        own_numbers = Replay([], [torch.empty(0, device=usable_device(self._config.device or default_device()))])
        with tempfile.TemporaryDirectory() as scratch, own_numbers, torch.enable_grad():
            folder = Path(scratch if out is None else out)
            request = Request("gan", self._config, folder, resume, overwrite, self._progress)
            if request.stored is not None and not request.stored.is_table:
                raise _no_table(folder)
            task = Tables.of(request, lambda: sheet_of_frame(frame, FRAME))
            train_task(task, request)
            ranks.from_first(None)  # which waits until the first rank has written all
            self._open(folder)
        self._training = task.table.training
        return self

    def sample(self, count: int = 100, *, where: Mapping[Any, Any] | None = None, seed: int = 0) -> pd.DataFrame:
        """New rows. The same seed gives the same ones.

        Args:
            where: the values that some columns must have. None stands for a missing value.
        """
        schema = self._model.schema
        self._saved.check_may_leave(self._protects)
        return schema.frame(schema.fields(draw_rows(self._model, count, seed, where), seed))

    def report(self, held_out: pd.DataFrame | None = None, *, training: pd.DataFrame | None = None) -> dict[str, Any]:
        """The scores, with the real rows' own under "real", the verdict under "privacy", and any leak under "warnings".

        Args:
            held_out: real rows that `fit` did not get. They are scored, and `save` then writes them as report.html.
                Without them, the scores are the run's own.
            training: the rows that `fit` got. A loaded model has not kept them, and needs them to check for copying.
        """
        schema = self._model.schema
        if held_out is None and "averaged" not in json.loads(self._files.get(METRICS, "{}")):
            raise ValueError("This run has not finished, so it has no scores. Pass held_out.")
        if held_out is None:
            scores = json.loads(self._files[METRICS])
        else:
            rows = self._training if training is None else self._rows(training)
            scorer = Scorer(schema, rows, self._rows(held_out))
            synthetic, scores = scored(self._model, scorer)
            warn_of_leaks(scores)
            self._files[REPORT] = report_html(schema, self._record, scorer, synthetic, scores, self._curves)
        own, real = shown_scores(scores, "averaged"), shown_scores(scores, "floor")
        verdict = scores.get("privacy", {}).get("verdict")
        return own | {"real": real, "privacy": verdict} | {key: scores[key] for key in ("predicted_column", "warnings")}

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run, as the command line does. It keeps no copy of the table."""
        self._require_a_run()
        path = Path(folder)
        with _folder.locked(path):
            own = OwnFiles(path, _FILES, _folder.holds_a_run(path))
            if not overwrite and (own.paths or _folder.holds_a_run(path)):
                raise FileExistsError(f"{path} already holds a run. Choose another folder, or pass overwrite=True.")
            _folder.claim(path, resume=False, overwrite=overwrite, also=own.paths)
            for name, content in self._files.items():
                if name in _FILES:
                    own.write(name, content)
                else:
                    _checkpoint.write_file(path / name, content)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, protect: bool = True) -> "TableGAN":
        """Open a run that `save` or the command line wrote. One that may leak samples only with `protect=False`."""
        model = cls(protect=protect)
        model._config = config_that_repeats(model._open(Path(folder)).settings | {"data": FRAME}, GanConfig)
        return model

    def _open(self, path: Path) -> SavedRun:
        saved = SavedRun(path)
        if not saved.is_table:
            raise _no_table(path)
        self._trained, self._record, folder = row_model_of(saved), saved.record, saved.path.parent
        paths = [*(folder / name for name in _FILES), *folder.glob(_folder.RUNS_EVENTS)]
        self._files = {each.name: each.read_bytes() for each in paths if each.is_file()}
        self._files[_checkpoint.NAME] = saved.path.read_bytes()
        self._saved = saved
        self._options = options_of(dataclasses.replace(saved.plan(DataSource), missing=None))
        self._curves = curves_of(plots.logged(folder))
        return saved

    def _require_a_run(self) -> RowModel:
        if self._trained is None:
            raise RuntimeError("This TableGAN has learned nothing yet. Call fit(frame), or TableGAN.load(folder).")
        return self._trained

    _model = property(_require_a_run)

    def _rows(self, frame: pd.DataFrame) -> Real:
        return real_rows_in(sheet_of_frame(frame, FRAME), self._model.schema, self._options)


def _joined(entries: Any, mark: str) -> str | None:
    """A list or dict as the one string that a config holds."""
    if entries is None or isinstance(entries, str):
        return entries
    return (mark.join(map(str, entries)) or None) if isinstance(entries, Iterable) else str(entries)


def _no_table(path: Path) -> CheckpointError:
    return CheckpointError(
        f"{path} is no run on a table, or one that learned it as vectors. Use `vrhalpern sample`, or recipes.sample."
    )
