"""The tidied claims where the engine keeps them, read again from their files if they are gone."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distindex.engine import Engine, SpillRef, SpillStore, get_engine
from distindex.engine.spill import SpillLostError
from distindex.errors import DistindexError, EngineError
from distindex.sources.claims.blocks import Block

log = logging.getLogger(__name__)

T = TypeVar("T")

#: How often work is begun before the loss of its claims is an error.
ATTEMPTS = 3


class Parcel(NamedTuple):
    """Stands for the block at `place` in a pack, or for its keys `drawn`, with about `claims` claims."""

    pack: SpillRef[list[Block]]
    place: int
    claims: int
    drawn: np.ndarray | None = None


def unpack(parcels: Iterable[Parcel]) -> Iterator[Block]:
    """For a task: the blocks. Neighbours that share a pack fetch it once."""
    last = None
    for parcel in parcels:
        if last is None or parcel.pack is not last.pack:
            pack = parcel.pack.get()
        if parcel is not last:
            block = pack[parcel.place] if parcel.drawn is None else pack[parcel.place].take(parcel.drawn)
        last = parcel
        yield block


def despite_losses(work: Callable[[], T]) -> T:
    """Begin `work` again if claims that it needs are lost."""
    for _ in range(ATTEMPTS - 1):
        try:
            return work()
        except SpillLostError as error:
            log.warning("%s; reading the claims again", str(error))
    return work()


class Stock:
    """The packs of one reading. A pickle has the claims themselves.

    `checksums` tell whether another reading found the same claims, and `read_again` makes one. If that
    fails, any `spares` stand in for the packs.
    """

    def __init__(
        self,
        depot: SpillStore,
        packs: list[SpillRef[list[Block]]],
        checksums: list[int],
        spares: list[SpillRef[list[Block]]],
    ):
        self._depot = depot
        self._packs = packs
        self._spares = spares
        self.checksums = checksums
        self.read_again: Callable[[Engine], Stock] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        packs = self.use(self.nearest_engine(), lambda _: [pack.localized() for pack in self._all()])
        return _unpickle, (packs,)

    def _all(self) -> list[SpillRef[list[Block]]]:
        if packs := self._packs:
            return packs
        raise SpillLostError("the claims were lost while another thread used them")

    def pack(self, number: int) -> SpillRef[list[Block]]:
        return self._all()[number]

    def bring_here(self) -> None:
        """Depend on no cluster from now on."""
        self._packs = [pack.localized() for pack in self._packs]
        self._depot = _here()

    @property
    def is_in_cluster(self) -> bool:
        return self._depot.is_open and not self._depot.in_process

    def nearest_engine(self) -> Engine:
        """The engine that has the claims, or the local one if none has."""
        return get_engine("ray" if self.is_in_cluster else "local")

    def use(self, engine: Engine, work: Callable[[Engine], T]) -> T:
        """Do ``work(engine)``, which takes packs from here. If they are gone, `engine` reads them again."""

        def attempt() -> T:
            if not (self._packs and self._depot.is_open):
                self._renew(engine)
            try:
                return work(engine)
            except SpillLostError:
                self._packs = []
                raise

        return despite_losses(attempt)

    def _renew(self, engine: Engine) -> None:
        assert self.read_again is not None
        self._packs = []
        try:
            fresh = self.read_again(engine)
        except EngineError:
            raise
        except (DistindexError, OSError) as error:
            if self._spares:
                self._depot, self._packs = _here(), self._spares
                return
            raise EngineError(
                "the ranking's claims were kept in Ray, which lost them or was shut down, and they cannot "
                f"be read again ({error}); rank them anew"
            ) from error
        self._depot, self._packs = fresh._depot, fresh._packs


def _here() -> SpillStore:
    return get_engine("local").spill_store(math.inf)


def _unpickle(packs: list[SpillRef[list[Block]]]) -> Stock:
    return Stock(_here(), packs, [], [])
