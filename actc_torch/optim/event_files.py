"""A `SummaryWriter` that outlives a full or read-only disk. Importing it imports TensorBoard.

TensorBoard's own writer has a thread, which dies of the first failed write. Every later call then
raises that error.
"""

import io
import itertools
import logging
import os
import socket
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto import event_pb2  # type: ignore[import-untyped]
from tensorboard.summary.writer import record_writer  # type: ignore[import-untyped]
from torch.utils.tensorboard import FileWriter, SummaryWriter

logger = logging.getLogger(__name__)

_FLUSH_SECONDS = 10.0
_MOST_PENDING = 2**22  # bytes that wait for the disk. Later events are dropped.
_numbers = itertools.count()


class _EventFile:
    """In place of TensorBoard's `EventFileWriter`."""

    def __init__(self, folder: str) -> None:
        name = f"{int(time.time()):010d}.{socket.gethostname()}.{os.getpid()}.{next(_numbers)}"
        self._folder, self._path = folder, Path(folder, f"events.out.tfevents.{name}")
        self._pending, self._written = io.BytesIO(), 0
        self._flushed_at, self._has_failed = -_FLUSH_SECONDS, False
        self.add_event(event_pb2.Event(wall_time=time.time(), file_version="brain.Event:2"))

    def get_logdir(self) -> str:
        return self._folder

    def add_event(self, event: Any) -> None:
        if not self._has_failed or self._pending.tell() < _MOST_PENDING:
            record_writer.RecordWriter(self._pending).write(event.SerializeToString())
        if time.monotonic() - self._flushed_at >= _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        self._flushed_at = time.monotonic()
        if not self._pending.tell():
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                if file.tell() > self._written:  # half a record would hide all that follow it
                    file.truncate(self._written)
                file.write(self._pending.getvalue())
        except OSError as error:
            if not self._has_failed:
                logger.warning("The charts cannot be written (%s). Training goes on.", error)
            self._has_failed = True
        else:
            self._written += self._pending.tell()
            self._pending, self._has_failed = io.BytesIO(), False

    def close(self) -> None:
        self.flush()


class _FileWriter(FileWriter):
    """torch's writer of events, with ours in place of its background thread."""

    def __init__(self, folder: str) -> None:
        self.event_writer = _EventFile(folder)  # type: ignore[assignment]


class ForgivingWriter(SummaryWriter):
    """It keeps events in memory while they cannot be written, and tries again."""

    def _writer_in(self, folder: str) -> FileWriter:
        self.all_writers: Any = self.all_writers or {}
        if folder not in self.all_writers:
            self.all_writers[folder] = _FileWriter(folder)
        return self.all_writers[folder]

    def _get_file_writer(self) -> FileWriter:
        self.file_writer: Any = self._writer_in(str(self.log_dir))
        if self.purge_step is not None:  # readers then hide what was logged from that step on
            start = event_pb2.SessionLog(status=event_pb2.SessionLog.START)
            self.file_writer.add_event(event_pb2.Event(step=self.purge_step, session_log=start))
            self.purge_step: Any = None
        return self.file_writer

    def add_scalars(self, main_tag: str, tag_scalar_dict: Any, *more: Any, **named: Any) -> None:
        for tag in tag_scalar_dict:  # each has a folder of its own
            self._writer_in(f"{self.log_dir}/{main_tag.replace('/', '_')}_{tag}")
        super().add_scalars(main_tag, tag_scalar_dict, *more, **named)
