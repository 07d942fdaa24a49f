"""Progress bars that show in a terminal or a notebook and stay out of logs."""

import sys
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, nullcontext
from functools import partial
from typing import Any, TypeVar

from distindex.limits import true_or_false

T = TypeVar("T")

#: A `Countdown` shows no bar for work that takes less than this.
QUICK_SECONDS = 1.0


def track(
    items: Iterable[T], *, total: int | None, label: str, unit: str = "task", progress: bool | None = None
) -> Iterator[T]:
    """Yield `items`, counting them on standard error.

    With ``progress=None`` the bar appears only where a person is watching, after a second.
    Closing this closes `items`, so that the tasks behind them stop.
    """
    with closing(items) if isinstance(items, Generator) else nullcontext():
        progress = None if progress is None else true_or_false("progress", progress)
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (watched if progress is None else progress):
            yield from items
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and then draws a text bar
            from tqdm.auto import tqdm
        delay = 0 if progress else 1
        with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=bool(progress)) as bar:
            for item in items:
                bar.update()
                yield item


class Countdown:
    """A bar for work that reports now and then how much is left. It appears after `QUICK_SECONDS`."""

    def __init__(self, label: str, unit: str, progress: bool | None, started: float):
        self._track = partial(track, label=label, unit=unit, progress=progress)
        self._started = started  # by `time.monotonic`
        self._steps: Any = None
        self._left = 0

    def show(self, left: int) -> None:
        if self._steps is None and time.monotonic() - self._started >= QUICK_SECONDS:
            self._steps = self._track(range(left + 1), total=left + 1)
            self._left = left + 1
        for _ in range(left, self._left):
            next(self._steps)
        self._left = min(self._left, left)

    def close(self) -> None:
        if self._steps is not None:
            self._steps.close()
