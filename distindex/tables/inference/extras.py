"""The columns beside the readings: text that names or describes a series, and a logger's bookkeeping."""

from __future__ import annotations

import re
from itertools import combinations

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.inference.ordering import numeric_times, probable_times
from distindex.tables.inference.profile import ColumnRoles, TableProfile, holds_numbers
from distindex.tables.names import fold, is_id_name, is_state_name, listed

_MOST_TRIED = 6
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


def numbers_as_text(profile: TableProfile, name: str, ids: list[str]) -> str | None:
    """Return the end of a message if a column of text holds readings: numbers that vary within a series."""
    if name in profile.dataset.notes:
        return profile.dataset.notes[name]
    if profile.kinds[name] != pa.string() or is_id_name(name):
        return None
    from distindex.tables.formats.cells import looks_like_number

    probe = profile.probe
    cells = probe.column(name).drop_null().unique().slice(0, _SAMPLED_CELLS).to_pylist()
    words = [cell for cell in cells if not looks_like_number(cell.strip())]
    if 2 * len(words) >= len(cells) or probe.sizes([*ids, name]).mean() * 4 > probe.sizes(ids).mean():
        return None
    odd = f"it has {words[0]!r:.60}, which is not a number" if words else "its numbers are stored as text"
    return f'{odd} (pandas.to_numeric with errors="coerce" converts such a column)'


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


def without_bookkeeping(profile: TableProfile, roles: ColumnRoles, names: list[str]) -> list[str]:
    """Return the channels among `names`: not evident flags, counters or clocks. Name the doubtful ones."""
    for name in other_columns(profile):
        if why := numbers_as_text(profile, name, roles.id):
            raise InputError(
                f"{name!r} may be a channel, but {why}; to do without it, set channels to the others"
            )
    probe = profile.probe
    if probe.rows < 8:
        return names
    clocks = numeric_times(profile, roles.id) if roles.order else []
    evident: list[str] = []
    doubtful: list[str] = []
    for name in [name for name in names if not pa.types.is_null(profile.kinds[name])]:
        column = probe.column(name).cast(pa.float64(), safe=False)
        earlier, later = probe.neighbours(roles.id, column)
        levels = np.unique(numbers(column.drop_null()))
        if name in clocks:
            evident.append(name)
        elif np.isin(levels, (0, 1)).all():
            (evident if _FLAG_NAME.search(fold(name)) else doubtful).append(name)
        elif (
            len(later)
            and (np.all(abs(later - earlier) == 1) or np.all(np.diff(levels) == 1))
            and len(levels) >= probe.sizes(roles.id).max()
        ):
            (evident if _COUNTER_NAME.fullmatch(fold(name)) else doubtful).append(name)
    if len(evident) == len(names):
        evident, doubtful = [], names
    if evident:
        remarks.warn(
            "%s: flags, counters or clocks, which are left out; to compare them, name all the channels",
            listed(evident),
        )
    if doubtful:
        remarks.warn(
            "%s: like flags or counters, but compared as channels; if they are none, name the channels",
            listed(doubtful),
        )
    return [name for name in names if name not in evident]
