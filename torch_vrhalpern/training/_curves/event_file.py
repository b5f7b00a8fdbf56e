"""A folder's TensorBoard event files.

SummaryWriter writes from a thread, which dies on a full disk, and may name a resumed run's file so that it is read
before the earlier one. This writes the same records directly. TensorBoard's Python loader follows only a folder's
newest file, so all loggers of a process that write to one folder share one.
"""

import contextlib
import html
import io
import os
import re
import struct
import time
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SourceMetadata
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from .._folder import EVENTS, RUNS_MARK
from .._picture import to_picture

_BY_TAG, _USUAL = "brain.Event:1", "brain.Event:2"  # under version 1, a step out of order drops its tag's later points


class _Newest:
    """The file that a folder's loggers write to. It is named after the first of them that writes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None

    def write(self, mark: str, **fields: Any) -> None:
        try:
            if self._file is None:
                self._open(mark)
            assert self._file is not None
            source = None if mark == self._mark else SourceMetadata(writer=mark)
            event = Event(wall_time=time.time(), source_metadata=source, **fields)
            RecordWriter(self._file).write(event.SerializeToString())
            self._file.flush()
        except OSError as error:
            with contextlib.suppress(OSError):
                self.close()
            raise OSError(
                f"Could not write the curves in {self._folder}: {error}. Any checkpoint there is intact. "
                "Free some disk space, then resume the run."
            ) from error

    def _open(self, mark: str) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        stamps = [int(m[1]) for path in self._folder.glob(EVENTS) if (m := re.search(r"tfevents\.(\d+)", path.name))]
        name = EVENTS.replace("*", f"{max(int(time.time()), max(stamps, default=0) + 1)}.{mark}")
        self._file, self._mark = (self._folder / name).open("xb"), mark
        self.write(mark, file_version=_USUAL)

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()


_newest: "weakref.WeakValueDictionary[Path, _Newest]" = weakref.WeakValueDictionary()


class EventFile:
    """One logger's events. `mark` tells them from those of the folder's other loggers."""

    def __init__(self, folder: Path, mark: str) -> None:
        self._folder, self.mark = folder, mark
        self._newest = _newest.setdefault(folder.resolve(), _Newest(folder))
        self.close = self._newest.close  # another logger then goes on in a new file
        weakref.finalize(self, self.close)

    def scalars(self, values: Mapping[str, float | Tensor], step: int) -> None:
        self._write(step, *(Summary.Value(tag=tag, simple_value=float(value)) for tag, value in values.items()))

    def text(self, tag: str, text: str, step: int) -> None:
        """Log plain text. It is escaped, since TensorBoard reads Markdown."""
        plain = re.sub(r"[\\`*_\[\]]", r"\\\g<0>", html.escape(text, quote=False))
        self._string("text", tag, plain.encode(), step)

    def layout(self, layout: Any) -> None:
        self._string("custom_scalars", "custom_scalars__config__", layout.SerializeToString(), 0)

    def _string(self, plugin: str, tag: str, content: bytes, step: int) -> None:
        metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
        tensor = TensorProto(dtype="DT_STRING", string_val=[content])
        self._write(step, Summary.Value(tag=tag, metadata=metadata, tensor=tensor))

    def image(self, tag: str, image: Any, step: int) -> None:
        picture, png = to_picture(image), io.BytesIO()
        picture.save(png, "PNG")
        size = {"height": picture.height, "width": picture.width, "colorspace": len(picture.getbands())}
        self._write(step, Summary.Value(tag=tag, image=Summary.Image(encoded_image_string=png.getvalue(), **size)))

    def _write(self, step: int, *values: Any) -> None:
        self._newest.write(self.mark, step=step, summary=Summary(value=values))

    # Resuming

    def sizes(self) -> dict[str, int]:
        return {path.name: path.stat().st_size for path in self._files()}

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{EVENTS}.{RUNS_MARK}*"))

    def cut_back(self, sizes: Mapping[str, int], mark: str) -> None:
        """Remove what was written after `sizes` under this mark or the given one, which then becomes its own."""
        self.close()
        first_steps: dict[str, int] = {}
        for path in self._files():
            for event in _cut(path, sizes.get(path.name, 0), {self.mark, mark}):
                for value in event.summary.value:
                    first_steps.setdefault(value.tag, event.step)
        self.mark = mark
        first_steps.pop("custom_scalars__config__", None)
        if first_steps:
            self._withdraw(first_steps)

    def _withdraw(self, first_steps: Mapping[str, int]) -> None:
        """Make a TensorBoard that has stayed open forget those points. Its usual purge goes by one step for all tags,
        and a step means something else on the curves by samples."""
        self._newest.write(self.mark, file_version=_BY_TAG)
        for tag, step in first_steps.items():
            self._write(step + 1)
            self._write(step, Summary.Value(tag=tag))
        self._newest.write(self.mark, file_version=_USUAL)


def _cut(path: Path, size: int, marks: set[str]) -> list[Any]:
    """Remove the events of these marks that lie beyond `size` bytes, and return them."""
    if path.stat().st_size <= size:
        return []
    kept, removed, named = [], [], path.name.rpartition(".")[2]
    start = None
    for offset, record in _records(path, size):
        start = offset if start is None else start
        try:
            event = Event.FromString(record[12:-4])
        except DecodeError:  # a crash has left a damaged end, where TensorBoard stops too
            break
        if event.HasField("summary") and (event.source_metadata.writer or named) in marks:
            removed.append(event)
        else:
            kept.append((record, event))
    if not size and named in marks and not any(event.HasField("summary") for _, event in kept):
        path.unlink()
    elif removed:
        os.truncate(path, start or 0)
        with path.open("ab") as file:
            file.writelines(record for record, _ in kept)
    return removed


def _records(path: Path, beyond: int) -> Iterator[tuple[int, bytes]]:
    """The whole records that begin at this offset or later: a length, a checksum, the event, and its checksum."""
    with path.open("rb") as file:
        end = path.stat().st_size
        while len(header := file.read(12)) == 12:
            offset, length = file.tell() - 12, struct.unpack("<Q", header[:8])[0] + 4
            if file.tell() + length > end:
                return
            if offset >= beyond:
                yield offset, header + file.read(length)
            else:
                file.seek(length, os.SEEK_CUR)
