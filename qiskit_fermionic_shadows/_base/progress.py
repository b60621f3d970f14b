"""One line on ``sys.stderr`` that says how far long work has come.

Any layer may open a `stage`. As with a log, that only reports, and nothing reads it back. While someone waits
for a stage, a thread shows all open ones, so that the line appears on time even within one long step.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from .processes import QUEUE_THREADS, this_process

# A terminal or a notebook shows nothing for this many seconds, as the line would only flicker.
_QUIET_SECONDS = 2.0
# It is then renewed after this many.
_RENEWAL_SECONDS = 0.5
# A log keeps every line. Its first comes after this many seconds, and each further one after twice as long,
_QUIET_IN_LOG = 5.0
# but no later than this.
_LONGEST_SILENCE = 60.0


def _is_in_background() -> bool:
    return threading.current_thread().name.startswith(QUEUE_THREADS)


@dataclass(eq=False)
class Stage:
    """Some work, of which ``done`` of a ``total`` of some ``unit`` are done. Its owner may change all."""

    text: str
    total: int = 0
    unit: str = ""
    done: int = 0
    began: float = field(default_factory=time.monotonic)
    is_in_background: bool = field(default_factory=_is_in_background)

    def __str__(self) -> str:
        if not self.total:
            return self.text
        from tqdm import tqdm

        left = ", {remaining} left" if 0 < self.done < self.total else ""
        return tqdm.format_meter(
            min(self.done, self.total),
            self.total,
            time.monotonic() - self.began,
            prefix=self.text,
            unit=self.unit,
            unit_scale=self.total >= 10_000,
            bar_format="{desc}: {n_fmt}/{total_fmt} {unit}" + left,
        )


_stages: list[Stage] = []
_is_shown = threading.Lock()
_is_wanted = True


def show_progress(is_wanted: bool = True) -> None:
    """Turn the line of progress on or off. It is on at first, unless ``TQDM_DISABLE`` is set.

    A terminal or a notebook shows it after two seconds, and loses it at the end. Any other ``sys.stderr``
    gets a line after five seconds, and then at least one a minute. Worker processes show none.
    """
    global _is_wanted
    _is_wanted = is_wanted


@contextmanager
def stage(text: str, total: int = 0, unit: str = "") -> Iterator[Stage]:
    """Show this work while it lasts, if it or the work around it proves long. It also decorates functions."""
    _stages.append(opened := Stage(text, total, unit))
    try:
        if _is_awaited() and _is_shown.acquire(blocking=False):
            with _showing():
                yield opened
        else:
            yield opened
    finally:
        _stages.remove(opened)


def _is_awaited() -> bool:
    """A job in the background must not write over the user's prompt, nor a worker over its siblings."""
    if not _is_wanted or _is_shown.locked() or os.environ.get("TQDM_DISABLE") or sys.stderr is None:
        return False
    return not any(this_process()) and not _is_in_background()


@contextmanager
def _showing() -> Iterator[None]:
    # A notebook sends a thread's output to the cell that started it, so no thread serves a second time.
    ended = threading.Event()
    thread = threading.Thread(target=_show, args=(sys.stderr, ended), daemon=True)
    try:
        # Python starts no thread while it shuts down, and the work may still be saving paid shots.
        with suppress(RuntimeError):
            thread.start()
        yield
    finally:
        ended.set()
        _is_shown.release()
        if thread.is_alive():
            thread.join()


def _show(stream: Any, ended: threading.Event) -> None:
    began, is_notebook = time.monotonic(), "ipykernel" in sys.modules

    def line() -> str:
        from tqdm import tqdm

        # A job may have opened its stages before anyone began to wait for it.
        stages = sorted(_stages.copy(), key=lambda each: each.is_in_background)
        texts = dict.fromkeys(filter(None, map(str, stages)))
        return f"[{tqdm.format_interval(time.monotonic() - began)}] {' > '.join(texts)}"

    # A stream that was closed or has broken is no reason to disturb the work.
    with suppress(OSError, ValueError):
        if not is_notebook and not getattr(stream, "isatty", bool)():
            silence = _QUIET_IN_LOG
            while not ended.wait(silence):
                print(line(), file=stream, flush=True)
                silence = min(2 * silence, _LONGEST_SILENCE)
        elif not ended.wait(_QUIET_SECONDS):
            from tqdm import tqdm

            # Some terminals state a size of 0, in which tqdm would show nothing.
            width = 200 if is_notebook else shutil.get_terminal_size().columns - 1
            look: dict[str, Any] = {"bar_format": "{desc}", "leave": False, "ncols": width, "nrows": 20}
            with tqdm(desc=line(), file=stream, disable=False, **look) as bar:
                while not ended.wait(_RENEWAL_SECONDS):
                    bar.set_description_str(line())
