"""Telling `actc launch` that this agent has trained, so that a restart may mend a later error."""

import contextlib
import functools
import os
from pathlib import Path

#: Names the file that an agent makes once it has finished a step.
STEPPED_VARIABLE = "ACTC_STEPPED"


@functools.cache
def note_step() -> None:
    """Only the first call does anything."""
    if mark := os.environ.get(STEPPED_VARIABLE):
        with contextlib.suppress(OSError):
            Path(mark).touch()
