"""A shard's head: its tree, its basis, and what locates and checks its codes."""

import io
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from distindex.index.format.damage import expect
from distindex.index.format.head_checks import check_head
from distindex.index.format.npy import HEADER, from_npz
from distindex.index.format.place import Place
from distindex.search.cache_lines import aligned_empty
from distindex.search.codes.bases import Basis, flat_spectrum
from distindex.search.codes.layout import page_edges, stage_offsets
from distindex.search.encoding import Encoded
from distindex.search.margins import FAR
from distindex.search.tree.eapca import Synopses
from distindex.search.tree.nodes import Tree
from distindex.store.checksums import checksum, damaged
from distindex.store.mirrors import Paged
from distindex.store.objects import Store

#: In this unit every series is at the centre, give or take the least error that a bound allows.
_VANISHING_UNIT = 2.0**-600
_VECTORISED = ("boxes", "rotation")


@dataclass(frozen=True)
class Head:
    """All that a shard needs before any of its codes."""

    tree: Tree
    basis: Basis
    ends: np.ndarray
    offsets: np.ndarray
    boxes: np.ndarray
    levels: np.ndarray
    codes: Paged
    nbytes: int
    blank: bool = False  # the stored codes bound nothing, and zeros stand in for them


def head_bytes(encoded: Encoded) -> bytes:
    tree = encoded.tree
    basis = encoded.basis
    codes = encoded.codes
    pages = pairwise(page_edges(codes.ends, len(encoded.order), HEADER))
    from_format_2: dict[str, Any] = {"levels": codes.levels} if len(codes.levels) else {}
    sink = io.BytesIO()
    np.savez(
        sink,
        left=tree.left,
        start=tree.start,
        stop=tree.stop,
        feature=tree.feature,
        cut=tree.cut,
        first=tree.synopses.first,
        segment=tree.synopses.segment,
        ranges=tree.synopses.ranges,
        order=basis.order,
        center=basis.center,
        rotation=basis.rotation,
        unit=basis.unit,
        ends=codes.ends,
        boxes=codes.boxes,
        checksums=np.array([checksum(codes.data[start:stop]) for start, stop in pages], np.uint64),
        **from_format_2,
    )
    return sink.getvalue()


def _arrays(data: np.ndarray) -> dict[str, np.ndarray]:
    found = from_npz(data.tobytes())
    return {name: _aligned(array) if name in _VECTORISED else array.copy() for name, array in found.items()}


@lru_cache(256)
def _geometry(ends: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the stages and the pages start. Shards that are alike share these."""
    return stage_offsets(np.array(ends), count, HEADER), page_edges(np.array(ends), count, HEADER)


def read_head(data: np.ndarray, store: Store, place: Place, length: int) -> Head:
    """A shard's head, refused unless its arrays agree with each other and with the manifest."""
    codes = f"codes-{place.part}.npy"
    try:
        arrays = _arrays(data)
        check_head(arrays, place.size, length)
        expect(place.format > 1 or "levels" not in arrays, "it has levels, which its format does not")
        offsets, edges = _geometry(tuple(arrays["ends"].tolist()), place.size)
        expect(edges[-1] == place.objects[codes].size, "its stages do not fit the codes")
    except (ValueError, KeyError) as error:
        reason = f"it lacks the array {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise damaged(store.url(place.key(f"head-{place.part}.npz")), reason) from None
    synopses = Synopses(arrays["first"], arrays["segment"], arrays["ranges"])
    levels = arrays.get("levels", np.empty(0))
    flat = flat_spectrum(place.transform, length, levelled=len(levels) > 0)
    head = Head(
        tree=Tree(
            arrays["left"], arrays["start"], arrays["stop"], arrays["feature"], arrays["cut"], synopses
        ),
        basis=Basis(arrays["order"], arrays["center"], arrays["rotation"], float(arrays["unit"]), flat),
        ends=arrays["ends"],
        offsets=offsets,
        boxes=arrays["boxes"],
        levels=levels,
        codes=Paged(place.key(codes), edges, arrays["checksums"]),
        nbytes=len(data),
    )
    return _blanked(head) if place.format == 1 and _overflows(head) else head


def _overflows(head: Head) -> bool:
    """Release 0.1 gave a shard of one huge value a unit under which the rounding of its centre overflows."""
    least, most = head.boxes[:, :, 0], head.boxes[:, :, 1]
    return bool((least < -FAR).any() or (most > FAR).any())


def _blanked(head: Head) -> Head:
    """The shard with codes that dismiss no series, so that only its tree does."""
    basis = head.basis._replace(unit=_VANISHING_UNIT)
    return replace(head, basis=basis, boxes=np.zeros_like(head.boxes), blank=True)


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy
