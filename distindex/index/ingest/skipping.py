"""Count and log the rows that ``on_bad="skip"`` leaves out, and enforce `max_skipped`."""

import numbers
import posixpath
import re
from collections import Counter
from statistics import median_low
from typing import Any, NamedTuple

from distindex.display import counted
from distindex.errors import InputError, LimitError
from distindex.index.format.entries import Bundle, IndexSource
from distindex.index.format.lists import differing
from distindex.index.reports import left_out
from distindex.tables import remarks
from distindex.tables.series.bad_rows import UNORDERED


class SkippedRows(NamedTuple):
    """What was skipped of the new and changed files. What an earlier version accepted is not counted."""

    rows: int  # bad rows, and the estimated rows of the files that were set aside
    share: float  # of all the rows in the new and changed files
    all_skipped: list[str]  # the files that gave no row


def count_skipped(before: IndexSource | None, after: IndexSource, new: list[Bundle]) -> SkippedRows:
    """Count what the `new` bundles skipped of the files that changed from `before` to `after`."""
    old_aside = {file.path for file in (before.set_aside if before else ())}
    changed = {file.path: file.rows for file in differing(after.files, before.files if before else ())}
    bad_rows: Counter[str] = Counter()
    lost_rows: Counter[str] = Counter()
    for bundle in new:
        for path in bundle.skipped_in.keys() & changed.keys():
            bad, lost = bundle.skipped_in[path]
            bad_rows[path] += bad
            lost_rows[path] += lost
    aside = sum(
        _estimated_rows(file.path, before, after) for file in after.set_aside if file.path not in old_aside
    )
    return SkippedRows(
        rows=bad_rows.total() + aside,
        share=min(1.0, (lost_rows.total() + aside) / max(1, sum(changed.values()) + aside)),
        all_skipped=sorted(path for path, rows in changed.items() if lost_rows[path] >= rows),
    )


def _estimated_rows(path: str, before: IndexSource | None, after: IndexSource) -> int:
    """Estimate an unreadable file's rows: as many as before, else the median for its suffix, else one."""
    earlier = [file.rows for file in (before.files if before else ()) if file.path == path]
    suffix = posixpath.splitext(path)[1]
    alike = [file.rows for file in after.files if posixpath.splitext(file.path)[1] == suffix]
    return max(1, median_low(earlier or alike or [1]))


def skip_limit(given: Any) -> int | float | None:
    """Check the option `max_skipped`. Return a number of rows as an int, and a share as a float."""
    if given is None:
        return None
    if isinstance(given, str) and re.fullmatch(r"\d{1,3}(\.\d+)? ?%", given):
        given = float(given.rstrip("% ")) / 100
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if isinstance(given, numbers.Integral) and int(given) >= 0:
            return int(given)
        if 0 <= float(given) <= 1:
            return float(given)
    raise InputError(
        f"max_skipped must be a whole number of rows, or a share such as 0.01 or '1%', not {given!r:.40}"
    )


def check_limit(
    limit: int | float | None, found: SkippedRows, source: IndexSource, new: list[Bundle]
) -> None:
    """Raise LimitError, naming the first causes, if more was skipped than a `skip_limit` allows."""
    if limit is not None and (found.rows if isinstance(limit, int) else found.share) > limit:
        causes = [f"{file.path} was set aside: {file.reason}" for file in source.set_aside[:1]]
        causes += [f"{path} gave no row" for path in found.all_skipped[:1]]
        causes += _first_bad_row(new)
        raise LimitError(
            f"{counted(found.rows, 'row')} ({found.share:.1%} of what is new) would be skipped, and "
            f"max_skipped is {limit:g}, so nothing was committed; {'; '.join(causes)}"
        )


def _first_bad_row(bundles: list[Bundle]) -> list[str]:
    rows = [row for bundle in bundles for row in bundle.skipped_rows[:1]]
    return ["the first is {file} row {row} (id {id!r}), which {reason}".format(**row) for row in rows[:1]]


def log_skipped(found: SkippedRows, source: IndexSource, new: list[Bundle]) -> None:
    """Log the rows and files that a new version leaves out."""
    log_left_out(new)
    for path in found.all_skipped:
        remarks.warn("%s gave no row", path)
    log_set_aside(source)


def log_left_out(new: list[Bundle]) -> None:
    """Log how much the `new` bundles left out, by reason."""
    if counts := left_out(new):
        # A reason is plural, such as "bad rows". Its singular drops a final s, but not that of "series".
        reasons = ", ".join(
            counted(count, re.sub(r"(?<!serie)s\b", "", why, count=1), why) for why, count in counts.items()
        )
        remarks.warn("left out %s", "; ".join([reasons, *_first_bad_row(new)]))
    if UNORDERED in counts:
        remarks.warn(
            "the table's log cannot tell which of some differing readings of one time is newer, as after a "
            "compaction, so duplicates may have kept the wrong one; name a column that says which is, as in "
            "duplicates={'last': 'updated_at'}"
        )


def log_set_aside(source: IndexSource) -> None:
    for file in source.set_aside:
        remarks.warn("set aside %s: %s", file.path, file.reason)
