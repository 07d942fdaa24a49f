"""Resolve the column names in a filter, and compare partition columns by what their text means.

A partition column may be stored as text although its values are numbers or dates, such as ``day=7`` and
``day=10``. Folders name every value of such a column, so a comparison is decided here once for each
spelling. What is left for the shards is a plain test of text, for which their statistics stay valid.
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
from distindex.index.where.domains import Domain, TextDomain, as_boolean, as_written, domain_of
from distindex.index.where.evaluation import ShardStatistics
from distindex.index.where.filter import (
    END_TIME,
    START,
    START_TIME,
    WINDOW_COLUMNS,
    Intervals,
    at_least,
    points,
    symmetric_difference,
)
from distindex.index.where.parser import BareWord
from distindex.locks import cached_property
from distindex.tables import Layout
from distindex.tables.names import find_columns, fold, listed
from distindex.tables.partitions import NULL_WORDS, NULLS_AMONG_VALUES, partition_texts
from distindex.times.instants import Instant, as_instant

Warn = Callable[[str], None]

_MONTH = re.compile(r"([0-9]{4})-(0?[1-9]|1[0-2])")
_SHORTEST_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]*[1-9])?")


class FilterColumn(NamedTuple):
    """A column whose name in the shards is `stored`. Only a partition column of text has `partition`."""

    stored: str
    domain: Domain
    partition: PartitionValues | None


def stored_schema(layout: Layout) -> pa.Schema:
    """Return every column that a filter can test, under its stored name."""
    schema = layout.schema
    if layout.windowed:
        schema = schema.append(pa.field(START, pa.int64()))
        if layout.time_type is not None:
            schema = schema.append(pa.field(START_TIME, layout.time_type))
            schema = schema.append(pa.field(END_TIME, layout.time_type))
    return schema


class FilterColumns:
    """The columns that a filter on one index can name.

    `partitions` returns the folders of the source's files, and is called only if a filter needs them.
    `null_words` says that a folder may spell null as a word such as None, which a table's log never does.
    """

    def __init__(
        self,
        layout: Layout,
        partitions: Callable[[], Iterable[str]],
        statistics: ShardStatistics,
        null_words: bool = True,
    ):
        self.schema = stored_schema(layout)
        self._layout = layout
        self._partitions = partitions
        self._statistics = statistics
        self._null_words = null_words
        self._found: dict[str, FilterColumn] = {}

    @cached_property
    def empty_table(self) -> pa.Table:
        return pa.Table.from_batches([], self.schema)

    def find(self, name: str, warn: Warn) -> FilterColumn:
        """Resolve a name, ignoring case. An alias never hides the id or a kept column."""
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
            self._found[shown] = FilterColumn(stored, domain, self._partition_values(stored, domain))
        return self._found[shown]

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """Maps each further name that a filter may use to a stored name."""
        layout = self._layout
        aliases = {layout.id[0]: "id"} if len(layout.id) == 1 and layout.id[0] != "id" else {}
        of_id = set(map(fold, aliases))
        for usual, stored in WINDOW_COLUMNS.items():
            if stored not in self.schema.names:
                continue
            if stored != END_TIME or fold(usual) not in of_id:  # as in the releases that had no end_time
                aliases.setdefault(usual, stored)
            for name in [*layout.schema.names, *layout.id]:
                if fold(name) == fold(usual):
                    aliases[f"{name}_data"] = name if name in layout.schema.names else "id"
            aliases.setdefault(f"window_{usual}", stored)
        return aliases

    def _unknown(self, name: str) -> InputError:
        layout = self._layout
        further = [alias for alias in self._aliases if not alias.startswith(("window_start", "window_end"))]
        names = listed(list(dict.fromkeys([*layout.schema.names, *further])))
        hint = ""
        if fold(name) in map(fold, WINDOW_COLUMNS):
            lacks = (
                "was built without a time column" if layout.windowed else "holds whole series, not windows"
            )
            hint = f", as this index {lacks}"
        elif START_TIME in self.schema.names and fold(name) == fold(layout.time or ""):
            hint = " (the time at which a window starts is start_time, and that of its last point end_time)"
        return InputError(f"there is no column {name!r:.80}{hint}; the columns are {names}")

    @cached_property
    def _folder_texts(self) -> dict[str, set[str]]:
        return partition_texts(self._partitions(), [*self._layout.id, *self._layout.kept])

    def _partition_values(self, stored: str, domain: Domain) -> PartitionValues | None:
        if not isinstance(domain, TextDomain):
            return None
        layout = self._layout
        in_source = dict(zip(layout.schema.names[1:], layout.kept, strict=True))
        if len(layout.id) == 1:
            in_source["id"] = layout.id[0]
        named = self._folder_texts.get(in_source.get(stored, ""))
        if not named:
            return None
        return PartitionValues(domain, named, self._statistics.values(stored) - named, self._null_words)


class _Parsed(NamedTuple):
    """A parsed value. Only values of one kind compare; the kinds are number, month, truth, clock and utc."""

    kind: str
    value: Any


def _parse(value: Any) -> _Parsed | None:
    if (number := as_written(value)) is not None:
        return _Parsed("number", number) if number == number else None
    if (instant := as_instant(value)) is not None:
        if instant.offset is None:
            return _Parsed("clock", instant.clock)
        return _Parsed("utc", instant.clock - instant.offset)
    if isinstance(value, str) and (month := _MONTH.fullmatch(value)):
        return _Parsed("month", int(month[1]) * 12 + int(month[2]))
    truth = as_boolean(value)
    return None if truth is None else _Parsed("truth", truth)


def _readings(text: str) -> list[_Parsed]:
    """Parse a folder's text. A time with an offset also counts as its wall-clock time."""
    parsed = _parse(text)
    if parsed is None:
        return []
    instant = as_instant(text) if parsed.kind == "utc" else None
    return [parsed] if instant is None else [parsed, _Parsed("clock", instant.clock)]


class _Order(NamedTuple):
    """The sorted distinct values of one kind, and the rank of each spelling among them, or -1."""

    values: list[Any]
    ranks: np.ndarray
    others: list[str]  # neither of this kind nor null


class PartitionValues:
    """The spellings in one partition column: those that folders name, and those only files have."""

    def __init__(self, domain: TextDomain, named: set[str], unnamed: set[str], null_words: bool):
        self._domain = domain
        self._name = domain.field.name
        self._unnamed = sorted(unnamed)
        self._texts = sorted(named | unnamed)
        self._known = named | unnamed
        self._orders: dict[str, _Order] = {}
        rest = [text for text in self._texts if text not in NULLS_AMONG_VALUES]
        #: Among words, one that is spelled like null may be a word too.
        self.are_words = not rest or not all(map(_parse, rest))
        nulls = NULL_WORDS if self.are_words else NULLS_AMONG_VALUES
        self.nulls = self._known & nulls if null_words else set()

    @cached_property
    def _spellings(self) -> dict[_Parsed, list[str]]:
        spellings: dict[_Parsed, list[str]] = {}
        for text in self._texts:
            for parsed in _readings(text):
                spellings.setdefault(parsed, []).append(text)
        return spellings

    @cached_property
    def _kinds(self) -> set[str]:
        return {parsed.kind for parsed in self._spellings}

    def _order(self, kind: str) -> _Order:
        if kind not in self._orders:
            values = sorted(parsed.value for parsed in self._spellings if parsed.kind == kind)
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
        """Parse a literal, or return None unless some folder's value is of the same kind."""
        parsed = _parse(value)
        if parsed is None:
            return None
        if parsed.kind == "utc" and len(self._order("utc").others) > len(self._order("clock").others):
            raise self._domain.mismatch(value, "; its folders' times have no zone, so give one without")
        return parsed if parsed.kind in self._kinds else None

    def equals(self, value: Any, warn: Warn) -> list[str]:
        """Return the spellings that equal a literal."""
        parsed = self._comparable(value)
        if parsed is None:
            return self._domain.equals(value)
        same = self._spellings.get(parsed, [])
        if parsed.kind == "number" and len(same) > 1:
            is_bare = isinstance(value, BareWord) or not isinstance(value, str)
            is_spelled_out = not is_bare or not _SHORTEST_NUMBER.fullmatch(str(value))
            taken = [str(value)] if isinstance(value, str) and is_spelled_out and value in same else same
            if is_bare:
                warn(
                    f"the partition column {self._name!r} spells one number as {listed(same)}, and the "
                    f"filter takes {value} for {listed(taken)}; put a spelling in quotes to match it alone"
                )
            return taken
        return [*same, self._as_text(value, parsed)]

    def above(self, value: Any, strictly: bool, warn: Warn) -> tuple[Intervals, list[str]]:
        """Return the texts at or, if `strictly`, above a literal, and those that do not compare."""
        parsed = self._comparable(value)
        is_quoted = isinstance(value, str) and not isinstance(value, BareWord)
        if parsed is None or (is_quoted and self._order(parsed.kind).others):
            text = self._domain.ceiling(value).key
            if text[:1].isdigit():
                warn(f"the partition column {self._name!r} is compared with {text!r:.60} as text")
            return at_least(self._domain.successor(text) if strictly else text), []

        values, ranks, others = self._order(parsed.kind)
        if others:
            warn(
                f"the partition column {self._name!r} also holds {listed(others, 4)}, which cannot be "
                f"compared with {value!s:.60} and so do not pass; quote the value to compare all as text"
            )
        text = self._as_text(value, parsed)
        edge = self._domain.successor(text) if strictly else text
        by_text = np.arange(len(ranks)) >= bisect_left(self._texts, edge)
        by_value = ranks >= (bisect_right if strictly else bisect_left)(values, parsed.value)
        misplaced = [self._texts[at] for at in np.flatnonzero(by_text != by_value).tolist()]
        if misplaced and self._unnamed:
            warn(
                f"the files give the column {self._name!r} values that no folder names, such as "
                f"{self._unnamed[0]!r:.60}; those may be compared as text"
            )
        return symmetric_difference(at_least(edge), points(misplaced, self._domain.successor)), others

    def _as_text(self, value: Any, parsed: _Parsed) -> str:
        """Spell a literal like the folders, so that the order of text needs few corrections."""
        if same := self._spellings.get(parsed):
            return same[0]
        if parsed.kind == "number":
            return str(parsed.value).zfill(self._width)
        instant = as_instant(value)
        return str(value) if isinstance(value, str) or instant is None else _spelled(instant)

    @cached_property
    def _width(self) -> int:
        return min((len(text) for text in self._texts if text not in self.nulls), default=0)

    def with_spellings(self, kept: Intervals, texts: Iterable[str], passes: bool) -> Intervals:
        """Return `kept` with these spellings added if `passes`, else removed."""
        wrong = [text for text in texts if kept.contains(text) != passes]
        return symmetric_difference(kept, points(wrong, self._domain.successor)) if wrong else kept


def _spelled(instant: Instant) -> str:
    try:
        shown = datetime(1970, 1, 1) + timedelta(microseconds=instant.clock // 1000)
    except OverflowError:
        return "" if instant.clock < 0 else "~"
    return str(shown).removesuffix(" 00:00:00")
