"""The columns that a filter on one index can name."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.domains import Domain, Texts, domain_of
from distindex.index.where.filter import START, START_TIME, WINDOW_COLUMNS
from distindex.index.where.folders import FolderValues, Warn
from distindex.index.where.statistics import Statistics
from distindex.locks import cached_property
from distindex.tables import Layout
from distindex.tables.names import find_columns, fold, listed
from distindex.tables.partitions import partition_texts


class Column(NamedTuple):
    """`stored` is its name in the shards. Only a partition column of text has `folders`."""

    stored: str
    domain: Domain
    folders: FolderValues | None


def stored_schema(layout: Layout) -> pa.Schema:
    """Every column that a filter can test, by its stored name."""
    schema = layout.schema
    if layout.windowed:
        schema = schema.append(pa.field(START, pa.int64()))
        if layout.time_type is not None:
            schema = schema.append(pa.field(START_TIME, layout.time_type))
    return schema


class Columns:
    """`partitions` gives the folders of the source's files, and is called only if a filter needs them."""

    def __init__(self, layout: Layout, partitions: Callable[[], Iterable[str]], statistics: Statistics):
        self.schema = stored_schema(layout)
        self._layout = layout
        self._partitions = partitions
        self._statistics = statistics
        self._found: dict[str, Column] = {}

    @cached_property
    def empty_table(self) -> pa.Table:
        return pa.Table.from_batches([], self.schema)

    def find(self, name: str, warn: Warn) -> Column:
        """The id and the kept columns come first, so no other name ever hides one of them."""
        own = self._layout.schema.names
        aliases = self._aliases
        if name == START_TIME and name in self.schema.names:  # as a lookup by time asks for it
            return Column(name, domain_of(self.schema.field(name).with_name("start_time")), None)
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
            self._found[shown] = Column(stored, domain, self._folders(stored, domain))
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

    def _folders(self, stored: str, domain: Domain) -> FolderValues | None:
        if not isinstance(domain, Texts):
            return None
        layout = self._layout
        in_source = dict(zip(layout.schema.names[1:], layout.kept, strict=True))
        if len(layout.id) == 1:
            in_source["id"] = layout.id[0]
        named = self._folder_texts.get(in_source.get(stored, ""))
        if not named:
            return None
        return FolderValues(domain, named, self._statistics.values(stored) - named)
