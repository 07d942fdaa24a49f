"""The columns beside the readings: text that names or describes a series, and a logger's bookkeeping."""

from __future__ import annotations

import re
from itertools import combinations

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.inference.ordering import is_called_time, looks_like_times, probable_times, times_of
from distindex.tables.inference.profile import ColumnRoles, Probe, TableProfile, holds_numbers
from distindex.tables.names import fold, is_id_name, is_state_name, listed

_MOST_TRIED = 6
_MOST_CHECKED = 64
_FEW_ROWS = 8
_SAMPLED_CELLS = 1000
_FLAG_NAME = re.compile(r"anomal|changepoint|fault|failure|flag|alarm|attack|outlier|quality|valid")
_COUNTER_NAME = re.compile(
    r"#|(row|rec|record|line|reading|scan)?(no|nr|num|number)\.?|row|line|scan|counter"
)


def other_columns(profile: TableProfile) -> list[str]:
    """Return the free columns that cannot hold readings: text, truth values, further times, or nothing."""
    kinds, levels = profile.kinds, profile.levels
    return [
        name
        for name in profile.free
        if name not in levels and (not holds_numbers(kinds[name]) or pa.types.is_null(kinds[name]))
    ]


def check_text(profile: TableProfile, ids: list[str], advice: str) -> None:
    """Refuse text that holds readings: fractions that vary within a series. Warn of what may be codes."""
    from distindex.tables.formats.cells import looks_like_number

    probe = profile.probe
    for name in other_columns(profile):
        if profile.kinds[name] != pa.string() or is_id_name(name):
            continue
        cells = probe.column(name).drop_null().slice(0, _SAMPLED_CELLS).to_pylist()
        numbers = [cell for cell in cells if looks_like_number(cell.strip())]
        if 2 * len(numbers) <= len(cells) or len(probe.sizes([*ids, name])) == len(probe.sizes(ids)):
            continue
        words = (
            cell for cell in probe.column(name).drop_null().to_pylist() if not looks_like_number(cell.strip())
        )
        why = (
            "its numbers are stored as text"
            if (word := next(words, None)) is None
            else f"it has {word!r:.60}"
        )
        message = (
            f"{name!r} seems to hold readings, but {why}; convert it, as pandas.to_numeric does with "
            f'errors="coerce", or to do without it, {advice}'
        )
        if any("." in cell for cell in numbers) and (word is not None or len(set(numbers)) > _FEW_ROWS):
            raise InputError(message)
        remarks.warn(message)


def _named_ids(profile: TableProfile) -> list[str]:
    """Return the columns of text that are named like ids and group the rows, or the finest of them."""
    texts = [name for name in profile.free if profile.kinds[name] == pa.string() and is_id_name(name)]
    probe = profile.deep_probe
    texts = [name for name in texts[:_MOST_TRIED] if probe.sizes([name]).mean() >= 2]
    finest = [name for name in texts if len(probe.sizes([name])) == len(probe.sizes(texts))]
    return finest[-1:] or texts


def text_ids(profile: TableProfile, times: list[str]) -> list[str]:
    """Return the fewest columns of text that give each series' rows distinct times, well-named ones first."""
    named = _named_ids(profile)
    if not (times := times or probable_times(profile, named)):
        return named
    probe = profile.deep_probe
    texts = [
        name for name in profile.free if profile.kinds[name] == pa.string() and name not in (*named, *times)
    ]
    texts = [name for name in texts[:_MOST_TRIED] if not is_state_name(name)]
    choices = [named, [], *([*named, *more] for count in (1, 2, 3) for more in combinations(texts, count))]
    repeats = []
    for ids in choices:
        repeats.append(len(probe.repeated_rows(ids, times)) if probe.sizes(ids).mean() >= 2 else probe.rows)
        if not repeats[-1]:
            break
    # A few repeats are readings that were sent twice, or the hour that autumn repeats.
    allowed = min(repeats) + min(probe.rows / 50, 100 + 10 * min(repeats))
    ids = next(ids for ids, count in zip(choices, repeats, strict=False) if count <= allowed)
    if ids:
        say = remarks.inform if ids == named else remarks.warn
        say("the series are told apart by %s; to choose otherwise, set id", listed(ids))
    return ids


def constant_text(profile: TableProfile, roles: ColumnRoles) -> tuple[str, ...]:
    """Return the other columns that describe a series, as they have one value in it. Name the rest."""
    others = [name for name in other_columns(profile) if not pa.types.is_null(profile.kinds[name])]
    probe, by_file = profile.deep_probe, not roles.id
    series = probe.groups(roles.id, by_file=by_file).max()
    # A state may be constant for months, and would stop a refresh on the day that it changes.
    kept = [
        name
        for name in others
        if profile.kinds[name] == pa.string()
        and not is_state_name(name)
        and probe.groups([*roles.id, name], by_file=by_file).max() == series
    ]
    if ignored := [name for name in others if name not in kept]:
        warn_of_ignored(ignored)
    return tuple(kept)


def warn_of_ignored(names: list[str]) -> None:
    remarks.warn(
        "%s may change within a series, and so %s ignored; one that tells series apart belongs in id",
        listed(names),
        "are" if names[1:] else "is",
    )


def bookkeeping(profile: TableProfile, roles: ColumnRoles, names: list[str]) -> tuple[list[str], list[str]]:
    """Return the flags, counters and second clocks among `names`: the evident ones, and the doubtful.

    Their values make them doubtful, and a fitting name or size makes them evident.
    """
    probe = profile.probe
    evident: list[str] = []
    doubtful: list[str] = []
    times = times_of(probe, roles.order) if roles.order else None
    for name in names[:_MOST_CHECKED] if probe.rows >= _FEW_ROWS else ():
        column = probe.column(name).cast(pa.float64(), safe=False)
        earlier, later = probe.neighbours(roles.id, column)
        if not len(later):
            continue
        if np.isin(np.append(earlier, later), (0, 1)).all():
            (evident if _FLAG_NAME.search(fold(name)) else doubtful).append(name)
        elif max(np.mean(later - earlier == step) for step in (1, -1)) > 3 / 4 or _keeps_time(
            probe, roles.id, column, times
        ):
            is_called = _COUNTER_NAME.fullmatch(fold(name)) or is_called_time(name)
            (evident if is_called or looks_like_times(name, column) else doubtful).append(name)
    return ([], [*evident, *doubtful]) if len(evident) == len(names) else (evident, doubtful)


def _keeps_time(probe: Probe, ids: list[str], column: pa.Array, times: pa.Array | None) -> bool:
    """Return whether a column advances in proportion to the times."""
    if times is None or times.null_count or column.null_count:
        return False
    steps, elapsed = (np.subtract(*probe.neighbours(ids, cells)[::-1]) for cells in (column, times))
    rates = steps[elapsed != 0] / elapsed[elapsed != 0]
    usual = np.median(rates) if len(rates) else 0
    return bool(usual > 0 and np.mean(abs(rates - usual) <= usual / 100) > 0.9)


def without_bookkeeping(profile: TableProfile, roles: ColumnRoles, names: list[str]) -> list[str]:
    """Return the channels among `names`: not evident flags, counters or clocks. Name the doubtful ones."""
    evident, doubtful = bookkeeping(profile, roles, names)
    if evident:
        remarks.warn(
            "%s: left out, as flags, counters or clocks; to compare them, name all the channels",
            listed(evident),
        )
    if doubtful:
        remarks.warn(
            "%s: compared, though like flags, counters or clocks; to choose, name the channels",
            listed(doubtful),
        )
    return [name for name in names if name not in evident]


def warn_of_bookkeeping(profile: TableProfile, roles: ColumnRoles, names: list[str]) -> None:
    """Name the evident flags, counters and clocks among columns that are each read as a series."""
    if evident := bookkeeping(profile, roles, names)[0]:
        remarks.warn(
            "%s: read as series, though they are flags, counters or clocks; to choose, set values",
            listed(evident),
        )
