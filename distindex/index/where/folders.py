"""Partition columns that are stored as text, compared by what their values mean.

Folders name every value of such a column, so a comparison is settled here once for each spelling. What is
left for the shards is a plain test of text, and their stored ranges of text stay valid for it.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from distindex.index.where.conditions import Word
from distindex.index.where.domains import Texts
from distindex.index.where.intervals import Intervals, flipped, from_edge, points
from distindex.index.where.times import Instant, as_instant
from distindex.index.where.values import as_truth, as_written
from distindex.locks import cached_property
from distindex.tables.names import listed
from distindex.tables.partitions import NULL_WORDS, NULLS_AMONG_VALUES

Warn = Callable[[str], None]

_MONTH = re.compile(r"([0-9]{4})-(0?[1-9]|1[0-2])")
_SHORTEST_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]*[1-9])?")


class Meaning(NamedTuple):
    """Values of one kind can be compared. The kinds are number, month, truth, clock and utc."""

    kind: str
    value: Any


def _meaning(value: Any) -> Meaning | None:
    if (number := as_written(value)) is not None:
        return Meaning("number", number) if number == number else None
    if (instant := as_instant(value)) is not None:
        if instant.offset is None:
            return Meaning("clock", instant.clock)
        return Meaning("utc", instant.clock - instant.offset)
    if isinstance(value, str) and (month := _MONTH.fullmatch(value)):
        return Meaning("month", int(month[1]) * 12 + int(month[2]))
    truth = as_truth(value)
    return None if truth is None else Meaning("truth", truth)


def _meanings(text: str) -> list[Meaning]:
    """A folder's time with an offset is also what its clock shows, for a value that has no zone."""
    meaning = _meaning(text)
    if meaning is None:
        return []
    instant = as_instant(text) if meaning.kind == "utc" else None
    return [meaning] if instant is None else [meaning, Meaning("clock", instant.clock)]


class _Order(NamedTuple):
    """The spellings of one kind: their distinct values, rising, and each spelling's rank, or -1."""

    values: list[Any]
    ranks: np.ndarray
    others: list[str]  # neither of this kind nor null


class FolderValues:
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
    def _spellings(self) -> dict[Meaning, list[str]]:
        spellings: dict[Meaning, list[str]] = {}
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
                for text in self._spellings[Meaning(kind, value)]
            }
            ranks = np.array([rank_of.get(text, -1) for text in self._texts], np.int64)
            others = [text for text in self._texts if text not in rank_of and text not in self.nulls]
            self._orders[kind] = _Order(values, ranks, others)
        return self._orders[kind]

    def _comparable(self, value: Any) -> Meaning | None:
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

    def _as_text(self, value: Any, meaning: Meaning) -> str:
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
