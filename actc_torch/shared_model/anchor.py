"""An anchor: the shared model as it was when half of the members or more were lost.

They may be alive behind a cut link, and both parts of the job then train on. When the parts meet,
one gives way. From its anchor it needs only the other part's moves, and not the whole model.
"""

import contextlib
import weakref

import torch

from .._utils.cache import nameless_file
from .log import checksum_of, close_quietly
from .messages import UNKNOWN
from .replica import Replica


class Anchor:
    """A replica's values in a temporary file. Without room on the disk it holds nothing."""

    def __init__(self, replica: Replica) -> None:
        self.cut, self._starts = "", list[int]()
        self.heads = [(UNKNOWN, log.checksum) for log in replica.logs]
        with contextlib.suppress(OSError):
            self._file = nameless_file()
            weakref.finalize(self, close_quietly, self._file)
            for fragment in replica.fragments:
                self._starts.append(self._file.tell())
                self._file.write(replica.shared.read(fragment).numpy().data)
            self._file.flush()
            self.cut = replica.cut

    def restore(self, replica: Replica, index: int) -> None:
        fragment = replica.fragments[index]
        values = torch.empty(fragment.size, dtype=fragment.dtype, device="cpu")
        self._file.seek(self._starts[index])
        self._file.readinto(values.numpy().data)  # type: ignore[attr-defined]
        if checksum_of(values) == self.heads[index][1]:
            replica.go_back(index, values)
