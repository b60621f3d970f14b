"""A progress bar for long work, in a terminal or a notebook only."""

from __future__ import annotations

import sys
import time
from typing import Any

# Work that ends sooner than this shows no bar, which would only flicker.
_QUIET_SECONDS = 2.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class StatusLine:
    """One line that says how far a long run has come."""

    def __init__(self, title: str):
        self._title = title
        self._bar: Any = None

    def show(self, text: str) -> None:
        """Replace the line."""
        if self._bar is None and _is_watched():
            from tqdm import tqdm

            self._bar = tqdm(bar_format=self._title + " [{elapsed}] {desc}", desc=text, leave=False)
        elif self._bar is not None:
            self._bar.set_description_str(text)

    def close(self) -> None:
        """Remove it."""
        if self._bar is not None:
            self._bar.close()


class Progress:
    """Counts shots, and shows a bar once the work has proved long."""

    def __init__(self, wanted: bool):
        self._shown_from = time.monotonic() + _QUIET_SECONDS if wanted and _is_watched() else float("inf")
        self._total = self._done = 0
        self._bar: Any = None

    def expect(self, shots: int) -> None:
        """Announce more shots."""
        self._total += shots
        self.advance(0)

    def advance(self, shots: int) -> None:
        """Count shots that have arrived."""
        self._done += shots
        if self._bar is None and time.monotonic() > self._shown_from:
            from tqdm import tqdm

            self._bar = tqdm(desc="Measuring", total=self._total, unit=" shots", unit_scale=True, leave=False)
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
