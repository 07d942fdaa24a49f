"""The steps from a user's table to `Claims`."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from distindex.engine import Engine, SpillRef
from distindex.engine.progress import track
from distindex.errors import InputError, LimitError
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.numbering import runs
from distindex.sources.claims.periods import Period
from distindex.sources.claims.scales import choose
from distindex.sources.claims.scan import Columns, scan
from distindex.sources.claims.shuffle import shuffle
from distindex.sources.claims.spare import Extent, Filed, SpareFile
from distindex.sources.claims.stock import Stock, despite_losses
from distindex.sources.claims.table import Address, Claims, Group
from distindex.sources.claims.tidy import Route, Tidied, tidy
from distindex.sources.settings import MAX_GROUPS, Settings
from distindex.tables import Dataset, Piece

#: The most rows that one task reads. A small table is still cut in four, down to the second figure.
PIECE_ROWS, FEWEST_PIECE_ROWS = 1 << 20, 1 << 18
#: Bytes of claims from files that each of the local engine's two depots keeps in memory.
BUDGET = 64 << 20
#: The driver fetches a spare copy of up to this many claims that other machines hold: about 64 MB.
FETCHED_CLAIMS = 6_000_000


class _Grouping:
    """Tidied blocks as they arrive, gathered into the groups between the keys `edges`."""

    def __init__(self, edges: np.ndarray, width: int, settings: Settings):
        self._edges = edges
        self._settings = settings
        self.groups: list[Group] = []
        self.packs: list[SpillRef[list[Block]]] = []
        self.spares: list[Extent | None] = []
        self.checksums: list[int] = []
        self.repeats = self.unshared = 0
        self._key = self._row = 0
        self._described: list[np.ndarray] = []
        self._addresses: list[Address] = []
        self._labels: list[np.ndarray] = []
        self._present = np.zeros(width, bool)
        self._missing = np.zeros(width, np.int64)

    def add(self, tidied: Tidied) -> None:
        for segment in tidied.segments:
            keys = segment.described.shape[1]
            self._addresses.append(
                Address(len(self.packs) + segment.pack, segment.place, keys, segment.claims)
            )
            self._described.append(segment.described.copy())
            self._labels.append(segment.labels)
            self._present[segment.members] = True
            self._missing[segment.members] += segment.missing
            self._key += keys
            if self._key == self._edges[len(self.groups) + 1]:
                self._close_group()
        self.packs += tidied.packs
        self.spares += tidied.spares
        self.checksums.append(tidied.checksum)
        self.repeats += tidied.repeats

    def _close_group(self) -> None:
        described = np.hstack(self._described)
        members = np.flatnonzero(self._present)
        keys = range(self._edges[len(self.groups)], self._key)
        scales = choose(described, self._settings)
        counts = described[2]
        # Where no key has three claims, nothing tells a large key from a poor pair of sources.
        has_gaps = bool(counts.max() > 2 and np.any((counts > 1) & (counts < len(members))))
        labels = np.unique(np.concatenate(self._labels)) if self._settings.labels else None
        self.groups.append(
            Group(keys, members, self._missing[members], self._row, scales, self._addresses, has_gaps, labels)
        )
        self.unshared += int((counts == 1).sum())
        self._row += len(members)
        self._described, self._addresses, self._labels = [], [], []
        self._present[:] = False
        self._missing[:] = 0

    def spare_packs(self, file: SpareFile) -> list[SpillRef[list[Block]]]:
        """Handles that need no cluster, or none if too many claims would have to be fetched for them."""
        blocks = (block for group in self.groups for block in group.blocks)
        if sum(block.claims for block in blocks if self.spares[block.pack] is None) > FETCHED_CLAIMS:
            return []
        return [
            pack.localized() if extent is None else Filed(file, extent)
            for pack, extent in zip(self.packs, self.spares, strict=True)
        ]


def _read(
    pieces: list[Piece],
    engine: Engine,
    *,
    columns: Columns,
    period: Period | None,
    settings: Settings,
    budget: float,
    progress: bool | None,
    spare: bool = False,
) -> Claims:
    scratch, depot = engine.spill_store(budget), engine.spill_store(budget)
    scans = engine.map(scan, ((piece, columns, period, scratch) for piece in pieces))
    parts = track(scans, total=len(pieces), label="read", progress=progress)
    shuffled = shuffle(parts, columns, engine, scratch, progress)
    width = len(shuffled.sources)
    if width < 2:
        raise InputError(
            f"all claims come from a single source, {shuffled.sources[0].as_py()!r}; "
            "ranking by agreement needs at least two sources"
        )
    edges = runs(shuffled.keys, columns.grouping)
    if len(edges) - 1 > MAX_GROUPS:
        raise LimitError(
            f"the claims fall into {len(edges) - 1:,} periods and topics, and the limit is {MAX_GROUPS:,}; "
            "group the times with a longer period"
        )

    cuts = np.union1d(edges, shuffled.bounds)
    spans = [cuts[(start <= cuts) & (cuts <= stop)] - start for start, stop in pairwise(shuffled.bounds)]
    found = _Grouping(edges, width, settings)
    file = SpareFile() if spare and not depot.in_process else None
    with file.writing() if file else nullcontext() as path:
        route = Route(scratch, depot, path)
        calls = ((shuffled.fragments.popleft(), span, width, columns.labels, route) for span in spans)
        for tidied in track(engine.map(tidy, calls), total=len(spans), label="sort", progress=progress):
            found.add(tidied)
    stock = Stock(depot, found.packs, found.checksums, found.spare_packs(file) if file else [])
    counts = shuffled.unnamed, found.repeats, found.unshared
    return Claims(columns, shuffled.sources, shuffled.keys, shuffled.labels, found.groups, stock, *counts)


def _contents(claims: Claims) -> tuple[pa.Array, pa.Table, pa.Array | None, list[int]]:
    return claims.sources, claims.keys, claims.labels, claims.stock.checksums


def _read_again(read: Callable[[Engine], Claims], contents: object, engine: Engine) -> Stock:
    claims = read(engine)
    if _contents(claims) != contents:
        raise InputError("the files now hold other claims")
    return claims.stock


def piece_rows(dataset: Dataset) -> int:
    return min(PIECE_ROWS, max(FEWEST_PIECE_ROWS, dataset.rows // 4 + 1))


def read_claims(
    dataset: Dataset,
    columns: Columns,
    period: Period | None,
    settings: Settings,
    engine: Engine,
    progress: bool | None,
) -> Claims:
    """Read a dataset on an engine. Claims from files stay in its depot."""
    pieces = dataset.pieces(piece_rows(dataset))
    budget = math.inf if dataset.location is None else BUDGET
    read = partial(_read, columns=columns, period=period, settings=settings, budget=budget, progress=progress)
    claims = despite_losses(partial(read, pieces, engine, spare=dataset.location is not None))
    if dataset.location is None:  # the caller may change a frame, so it could not be read again
        claims.stock.bring_here()
    elif claims.stock.is_in_cluster:
        bare = deepcopy(pieces)  # without the tables that were parsed to describe text files
        claims.stock.read_again = partial(_read_again, partial(read, bare), _contents(claims))
    return claims
