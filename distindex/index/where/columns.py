"""MERGED: rewrite as one docstring.

The columns that a filter on one index can name.

Partition columns that are stored as text, compared by what their values mean.

Folders name every value of such a column, so a comparison is settled here once for each spelling. What is
left for the shards is a plain test of text, and their stored ranges of text stay valid for it.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.domains import Domain, Texts, as_truth, as_written, domain_of
from distindex.index.where.evaluation import ShardStatistics
from distindex.index.where.filter import (
    START,
    START_TIME,
    WINDOW_COLUMNS,
    Intervals,
    flipped,
    from_edge,
    points,
)
from distindex.index.where.parser import Word
from distindex.locks import cached_property
from distindex.tables import Layout
from distindex.tables.names import find_columns, fold, listed
from distindex.tables.partitions import NULL_WORDS, NULLS_AMONG_VALUES, partition_texts
from distindex.times.instants import Instant, as_instant


class FilterColumn(NamedTuple):
    """`stored` is its name in the shards. Only a partition column of text has `folders`."""

    stored: str
    domain: Domain
    folders: PartitionValues | None


def stored_schema(layout: Layout) -> pa.Schema:
    """Every column that a filter can test, by its stored name."""
    schema = layout.schema
    if layout.windowed:
        schema = schema.append(pa.field(START, pa.int64()))
        if layout.time_type is not None:
            schema = schema.append(pa.field(START_TIME, layout.time_type))
    return schema


class FilterColumns:
    """`partitions` gives the folders of the source's files, and is called only if a filter needs them."""

    def __init__(self, layout: Layout, partitions: Callable[[], Iterable[str]], statistics: ShardStatistics):
        self.schema = stored_schema(layout)
        self._layout = layout
        self._partitions = partitions
        self._statistics = statistics
        self._found: dict[str, FilterColumn] = {}

    @cached_property
    def empty_table(self) -> pa.Table:
        return pa.Table.from_batches([], self.schema)

    def find(self, name: str, warn: Warn) -> FilterColumn:
        """The id and the kept columns come first, so no other name ever hides one of them."""
        own = self._layout.schema.names
        aliases = self._aliases
        if name == START_TIME and name in self.schema.names:  # as a lookup by time asks for it
            return FilterColumn(name, domain_of(self.schema.field(name).with_name("start_time")), None)
        if fold(name) in map(fold, own):
            shown = stored = find_columns([name], own)[0]
        elif fold(name) in map(fold, aliases):
            shown = find_columns([name], list(aliases))[0]
            stored = aliases[shown]
        else:
            raise self._unknown(name)
        for usual, of_window in WINDOW_COLUMNS.items():
            if fold(name) == fold(usual) and stored != of_window and of_window in self.schema.names:
                warn(
                    f"{name!r} in this filter is the kept column of that name; write window_{usual} for "
                    f"the window's own, or {shown}_data to mean the kept one without this warning"
                )
        if shown not in self._found:
            domain = domain_of(self.schema.field(stored).with_name(shown))
            self._found[shown] = FilterColumn(stored, domain, self._folders(stored, domain))
        return self._found[shown]

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """The stored name for each further name."""
        layout = self._layout
        aliases = {layout.id[0]: "id"} if len(layout.id) == 1 and layout.id[0] != "id" else {}
        for usual, stored in WINDOW_COLUMNS.items():
            if stored not in self.schema.names:
                continue
            aliases.setdefault(usual, stored)
            for name in [*layout.schema.names, *layout.id]:
                if fold(name) == fold(usual):
                    aliases[f"{name}_data"] = name if name in layout.schema.names else "id"
            aliases.setdefault(f"window_{usual}", stored)
        return aliases

    def _unknown(self, name: str) -> InputError:
        layout = self._layout
        further = [alias for alias in self._aliases if not alias.startswith("window_start")]
        names = listed(list(dict.fromkeys([*layout.schema.names, *further])))
        hint = ""
        if fold(name) in map(fold, WINDOW_COLUMNS):
            lacks = (
                "was built without a time column" if layout.windowed else "holds whole series, not windows"
            )
            hint = f", as this index {lacks}"
        elif START_TIME in self.schema.names and fold(name) == fold(layout.time or ""):
            hint = " (the time at which a window starts is start_time)"
        return InputError(f"there is no column {name!r:.80}{hint}; the columns are {names}")

    @cached_property
    def _folder_texts(self) -> dict[str, set[str]]:
        return partition_texts(self._partitions(), [*self._layout.id, *self._layout.kept])

    def _folders(self, stored: str, domain: Domain) -> PartitionValues | None:
        if not isinstance(domain, Texts):
            return None
        layout = self._layout
        in_source = dict(zip(layout.schema.names[1:], layout.kept, strict=True))
        if len(layout.id) == 1:
            in_source["id"] = layout.id[0]
        named = self._folder_texts.get(in_source.get(stored, ""))
        if not named:
            return None
        return PartitionValues(domain, named, self._statistics.values(stored) - named)


Warn = Callable[[str], None]

_MONTH = re.compile(r"([0-9]{4})-(0?[1-9]|1[0-2])")
_SHORTEST_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]*[1-9])?")


class _Parsed(NamedTuple):
    """Values of one kind can be compared. The kinds are number, month, truth, clock and utc."""

    kind: str
    value: Any


def _meaning(value: Any) -> _Parsed | None:
    if (number := as_written(value)) is not None:
        return _Parsed("number", number) if number == number else None
    if (instant := as_instant(value)) is not None:
        if instant.offset is None:
            return _Parsed("clock", instant.clock)
        return _Parsed("utc", instant.clock - instant.offset)
    if isinstance(value, str) and (month := _MONTH.fullmatch(value)):
        return _Parsed("month", int(month[1]) * 12 + int(month[2]))
    truth = as_truth(value)
    return None if truth is None else _Parsed("truth", truth)


def _meanings(text: str) -> list[_Parsed]:
    """A folder's time with an offset is also what its clock shows, for a value that has no zone."""
    meaning = _meaning(text)
    if meaning is None:
        return []
    instant = as_instant(text) if meaning.kind == "utc" else None
    return [meaning] if instant is None else [meaning, _Parsed("clock", instant.clock)]


class _Order(NamedTuple):
    """The spellings of one kind: their distinct values, rising, and each spelling's rank, or -1."""

    values: list[Any]
    ranks: np.ndarray
    others: list[str]  # neither of this kind nor null


class PartitionValues:
    """The spellings of one partition column. `unnamed` are values of it that only the files have."""

    def __init__(self, domain: Texts, named: set[str], unnamed: set[str]):
        self._domain = domain
        self._name = domain.field.name
        self._unnamed = sorted(unnamed)
        self._texts = sorted(named | unnamed)
        self._known = named | unnamed
        self._orders: dict[str, _Order] = {}
        rest = [text for text in self._texts if text not in NULLS_AMONG_VALUES]
        #: Among words, one that is spelled like null may be a word too.
        self.are_words = not rest or not all(map(_meaning, rest))
        self.nulls = self._known & (NULL_WORDS if self.are_words else NULLS_AMONG_VALUES)

    @cached_property
    def _spellings(self) -> dict[_Parsed, list[str]]:
        spellings: dict[_Parsed, list[str]] = {}
        for text in self._texts:
            for meaning in _meanings(text):
                spellings.setdefault(meaning, []).append(text)
        return spellings

    @cached_property
    def _kinds(self) -> set[str]:
        return {meaning.kind for meaning in self._spellings}

    def _order(self, kind: str) -> _Order:
        if kind not in self._orders:
            values = sorted(meaning.value for meaning in self._spellings if meaning.kind == kind)
            rank_of = {
                text: rank
                for rank, value in enumerate(values)
                for text in self._spellings[_Parsed(kind, value)]
            }
            ranks = np.array([rank_of.get(text, -1) for text in self._texts], np.int64)
            others = [text for text in self._texts if text not in rank_of and text not in self.nulls]
            self._orders[kind] = _Order(values, ranks, others)
        return self._orders[kind]

    def _comparable(self, value: Any) -> _Parsed | None:
        """What a value means, if some folder means that kind of thing."""
        meaning = _meaning(value)
        if meaning is None:
            return None
        if meaning.kind == "utc" and len(self._order("utc").others) > len(self._order("clock").others):
            raise self._domain.mismatch(value, "; its folders' times have no zone, so give one without")
        return meaning if meaning.kind in self._kinds else None

    def equals(self, value: Any, warn: Warn) -> list[str]:
        """The spellings that a value stands for."""
        meaning = self._comparable(value)
        if meaning is None:
            return self._domain.equals(value)
        same = self._spellings.get(meaning, [])
        if meaning.kind == "number" and len(same) > 1:
            is_bare = isinstance(value, Word) or not isinstance(value, str)
            is_spelled_out = not is_bare or not _SHORTEST_NUMBER.fullmatch(str(value))
            taken = [str(value)] if isinstance(value, str) and is_spelled_out and value in same else same
            if is_bare:
                warn(
                    f"the partition column {self._name!r} spells one number as {listed(same)}, and the "
                    f"filter takes {value} for {listed(taken)}; put a spelling in quotes to match it alone"
                )
            return taken
        return [*same, self._as_text(value, meaning)]

    def upward(self, value: Any, strictly: bool, warn: Warn) -> tuple[Intervals, list[str]]:
        """The text that is not under a value, or `strictly` above it, and the spellings that are neither."""
        meaning = self._comparable(value)
        is_quoted = isinstance(value, str) and not isinstance(value, Word)
        if meaning is None or (is_quoted and self._order(meaning.kind).others):
            text = self._domain.ceiling(value).key
            if text[:1].isdigit():
                warn(f"the partition column {self._name!r} is compared with {text!r:.60} as text")
            return from_edge(self._domain.successor(text) if strictly else text), []

        values, ranks, others = self._order(meaning.kind)
        if others:
            warn(
                f"the partition column {self._name!r} also holds {listed(others, 4)}, which cannot be "
                f"compared with {value!s:.60} and so do not pass; quote the value to compare all as text"
            )
        text = self._as_text(value, meaning)
        edge = self._domain.successor(text) if strictly else text
        by_text = np.arange(len(ranks)) >= bisect_left(self._texts, edge)
        by_meaning = ranks >= (bisect_right if strictly else bisect_left)(values, meaning.value)
        misplaced = [self._texts[at] for at in np.flatnonzero(by_text != by_meaning).tolist()]
        if misplaced and self._unnamed:
            warn(
                f"the files give the column {self._name!r} values that no folder names, such as "
                f"{self._unnamed[0]!r:.60}; those may be compared as text"
            )
        return flipped(from_edge(edge), points(misplaced, self._domain.successor)), others

    def _as_text(self, value: Any, meaning: _Parsed) -> str:
        """A value spelled like the folders, so that the order of text needs few corrections."""
        if same := self._spellings.get(meaning):
            return same[0]
        if meaning.kind == "number":
            return str(meaning.value).zfill(self._width)
        instant = as_instant(value)
        return str(value) if isinstance(value, str) or instant is None else _spelled(instant)

    @cached_property
    def _width(self) -> int:
        return min((len(text) for text in self._texts if text not in self.nulls), default=0)

    def settled(self, kept: Intervals, texts: Iterable[str], passes: bool) -> Intervals:
        """`kept`, with these spellings put in or left out."""
        wrong = [text for text in texts if kept.holds(text) != passes]
        return flipped(kept, points(wrong, self._domain.successor)) if wrong else kept


def _spelled(instant: Instant) -> str:
    try:
        shown = datetime(1970, 1, 1) + timedelta(microseconds=instant.clock // 1000)
    except OverflowError:
        return "" if instant.clock < 0 else "~"
    return str(shown).removesuffix(" 00:00:00")


Columns = FilterColumns  # forwarded shared
