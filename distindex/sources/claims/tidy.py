"""One task: a block's fragments in order, cut where a topic or a period ends."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xxhash

from distindex.engine import SpillRef, SpillStore
from distindex.sources.claims import spare
from distindex.sources.claims.blocks import Block, arrange, arrange_labels, describe, describe_labels
from distindex.sources.claims.scan import Loose

#: Segments that start within one stretch of this many claims are kept as one pack, under one handle.
PACK_CLAIMS = 50_000


class Segment(NamedTuple):
    """What the driver learns of one group's claims in one block. They are at `place` in their `pack`."""

    pack: int
    place: int
    claims: int
    described: np.ndarray
    members: np.ndarray
    missing: np.ndarray
    labels: np.ndarray


class Tidied(NamedTuple):
    """A block's segments and packs, how many of its claims were `repeats`, and a checksum of the rest.

    `spares` says where each pack was copied to, if anywhere.
    """

    segments: list[Segment]
    packs: list[SpillRef[list[Block]]]
    spares: list[spare.Extent | None]
    repeats: int
    checksum: int


class Route(NamedTuple):
    """Claims go from `scratch` to `depot`, and a copy to the file at `spare`."""

    scratch: SpillStore
    depot: SpillStore
    spare: str | None


def _labels_in(block: Block) -> np.ndarray:
    labels = block.values.astype(np.int64)
    are_few = labels.max(initial=0) < len(labels)
    return np.flatnonzero(np.bincount(labels)) if are_few else np.unique(labels)


def tidy(
    fragments: list[SpillRef[Loose]], cuts: np.ndarray, width: int, labels: bool, route: Route
) -> Tidied:
    """Move a block along its `route`, as segments between the keys `cuts`."""
    keys, sources, values = Loose.joined(route.scratch.get_all(fragments))
    finite = np.isfinite(values)
    lacking = np.zeros(0, np.int64)
    if not finite.all():
        lacking = np.sort(keys[~finite].astype(np.int64) * width + sources[~finite])
        keys, sources, values = keys[finite], sources[finite], values[finite]
    block = (arrange_labels if labels else arrange)(keys, sources, values, (int(cuts[-1]), width))
    described = describe_labels(block) if labels else describe(block)

    absentees = np.split(lacking % width, np.searchsorted(lacking, cuts[1:-1] * width))
    stretches, homes = np.unique(block.offsets[cuts[:-1]] // PACK_CLAIMS, return_inverse=True)
    packs: list[list[Block]] = [[] for _ in stretches]
    segments = []
    for (start, stop), absent, home in zip(pairwise(cuts), absentees, homes.tolist(), strict=True):
        part = block.slice(start, stop)
        missing = np.bincount(absent, minlength=width)
        present = missing > 0
        present[part.sources] = True
        summary = described[:, start:stop], np.flatnonzero(present), missing[present]
        in_use = _labels_in(part) if labels else np.zeros(0)
        segments.append(Segment(home, len(packs[home]), len(part.values), *summary, in_use))
        packs[home].append(part)

    checksum = xxhash.xxh3_64()
    for array in (block.offsets, block.sources, block.values):
        checksum.update(array.data)
    repeats = len(values) - len(block.values)
    spares = [spare.append(route.spare, pack) for pack in packs]
    return Tidied(segments, [route.depot.put(pack) for pack in packs], spares, repeats, checksum.intdigest())
