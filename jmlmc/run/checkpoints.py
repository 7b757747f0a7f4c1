"""A file that a long computation keeps up to date, at a small share of its time."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jmlmc._warnings import Message, warn
from jmlmc.storage import files

_SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 45.0
_WAIT_PER_WRITE = 200  # so that writing takes half a percent of the time


class Checkpoint:
    """The file at `path`. `trouble` says why the last write failed, if it did."""

    def __init__(self, path: Any) -> None:
        self.path = files.as_path("checkpoint", path)
        self.label = f"checkpoint '{self.path}'"
        self.trouble: Message | None = None
        self._due = time.monotonic() + _SHORTEST_WAIT

    def read(self) -> Any:
        """What the file holds, or None if there is none yet. Raises if none could be written."""
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK | os.X_OK):
            raise files.Refused(
                f"{self.label} must be a file in a folder that exists and can be written to."
            )
        return files.read("checkpoint", self.path) if self.path.exists() else None

    def noted_in(self, result: Any) -> Any:
        """`result`, with any `trouble` among its warnings."""
        if self.trouble is None:
            return result
        return replace(result, warnings=(*result.warnings, self.trouble))

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, content: Callable[[], Any]) -> bool:
        """Store `content()` unless it is None, and say whether the file is now up to date.

        A full disk must not end the computation, so it only warns.
        """
        started, known = time.monotonic(), self.trouble
        try:
            if (value := content()) is None:
                return False
            files.write(self.path, value)
            self.trouble = None
        except OSError as error:
            self.trouble = Message(
                f"The {self.label} could not be written ({error.strerror}), and holds what it held"
                " before. Make room there, or keep the result elsewhere with save().",
                "checkpoint_failed",
            )
        now = time.monotonic()
        self._due = now + min(max(_WAIT_PER_WRITE * (now - started), _SHORTEST_WAIT), _LONGEST_WAIT)
        if self.trouble and not known:
            warn([self.trouble])
        return self.trouble is None
