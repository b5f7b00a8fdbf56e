"""A TensorBoard event file.

SummaryWriter writes from a thread, which dies on a full disk, and may name a resumed run's file so that it is read
before the earlier one. This writes the same records directly.
"""

import contextlib
import html
import io
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from .._folder import EVENTS
from .._picture import to_picture
from .page import layout

_FLUSH_SECONDS = 2


class EventFile:
    def __init__(self, folder: Path, mark: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        stamps = [int(m[1]) for path in folder.glob(EVENTS) if (m := re.search(r"tfevents\.(\d+)", path.name))]
        self._path = folder / EVENTS.replace("*", f"{max(int(time.time()), max(stamps, default=0) + 1)}.{mark}")
        self._file = self._path.open("xb")
        self._records, self._flushed = RecordWriter(self._file), time.monotonic()
        self._write(file_version="brain.Event:2")

    def scalars(self, values: Mapping[str, float | Tensor], step: int) -> None:
        points = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in values.items()]
        self._write(step=step, summary=Summary(value=points))

    def text(self, tag: str, text: str, step: int) -> None:
        """Log plain text. It is escaped, since TensorBoard reads Markdown."""
        plain = re.sub(r"[\\`*_\[\]]", r"\\\g<0>", html.escape(text, quote=False))
        self._string("text", tag, plain.encode(), step)

    def layout(self, players: Sequence[str]) -> None:
        self._string("custom_scalars", "custom_scalars__config__", layout(players).SerializeToString(), 0)

    def _string(self, plugin: str, tag: str, content: bytes, step: int) -> None:
        metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
        value = Summary.Value(tag=tag, metadata=metadata, tensor=TensorProto(dtype="DT_STRING", string_val=[content]))
        self._write(step=step, summary=Summary(value=[value]))

    def image(self, tag: str, image: Tensor, step: int) -> None:
        picture, png = to_picture(image), io.BytesIO()
        picture.save(png, "PNG")
        size = {"height": picture.height, "width": picture.width, "colorspace": len(image)}
        value = Summary.Value(tag=tag, image=Summary.Image(encoded_image_string=png.getvalue(), **size))
        self._write(step=step, summary=Summary(value=[value]))

    def flush(self) -> None:
        with self._explained():
            self._file.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        with self._explained():
            self._file.close()

    def _write(self, **fields: Any) -> None:
        with self._explained():
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        if time.monotonic() > self._flushed + _FLUSH_SECONDS:
            self.flush()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.close()
            raise OSError(
                f"Could not write {self._path}: {error}. Any checkpoint there is intact. "
                "Free some disk space, then resume the run."
            ) from error
