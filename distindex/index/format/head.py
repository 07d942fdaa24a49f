"""A shard's head: its tree, its basis, and what locates and checks its codes."""

import io
import zipfile
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distindex.index.format.damage import expect
from distindex.index.format.head_checks import check_head
from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import page_edges, stage_offsets
from distindex.search.encoding import Encoded
from distindex.search.tree.eapca import Synopses
from distindex.search.tree.nodes import Tree
from distindex.store.checksums import checksum, damaged
from distindex.store.mirrors import Paged
from distindex.store.objects import Store


@dataclass(frozen=True)
class Head:
    """All that a shard needs before any of its codes."""

    tree: Tree
    basis: Basis
    ends: np.ndarray
    offsets: np.ndarray
    boxes: np.ndarray
    codes: Paged
    nbytes: int


def head_bytes(encoded: Encoded) -> bytes:
    tree, basis, codes = encoded.tree, encoded.basis, encoded.codes
    pages = pairwise(page_edges(codes.ends, len(encoded.order), HEADER))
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
    )
    return sink.getvalue()


def _arrays(data: np.ndarray) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data.tobytes())) as archive:
        members = archive.infolist()
        plain = all(member.compress_type == zipfile.ZIP_STORED for member in members)
        expect(plain and sum(m.file_size for m in members) < len(data), "it unpacks to more than its size")
        return {
            member.filename.removesuffix(".npy"): _aligned(np.lib.format.read_array(archive.open(member)))
            for member in members
        }


def read_head(data: np.ndarray, store: Store, place: Place, length: int) -> Head:
    """A shard's head, refused unless its arrays agree with each other and with the manifest."""
    codes = f"codes-{place.part}.npy"
    try:
        arrays = _arrays(data)
        check_head(arrays, place.size, length)
        edges = page_edges(arrays["ends"], place.size, HEADER)
        expect(edges[-1] == place.objects[codes].size, "its stages do not fit the codes")
    except (ValueError, KeyError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        reason = f"it lacks the array {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise damaged(store.url(place.key(f"head-{place.part}.npz")), reason) from None
    synopses = Synopses(arrays["first"], arrays["segment"], arrays["ranges"])
    return Head(
        tree=Tree(
            arrays["left"], arrays["start"], arrays["stop"], arrays["feature"], arrays["cut"], synopses
        ),
        basis=Basis(arrays["order"], arrays["center"], arrays["rotation"], float(arrays["unit"])),
        ends=arrays["ends"],
        offsets=stage_offsets(arrays["ends"], place.size, HEADER),
        boxes=arrays["boxes"],
        codes=Paged(place.key(codes), edges, arrays["checksums"]),
        nbytes=len(data),
    )


def _aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line; a vector load that straddles two costs double."""
    spare = np.empty(array.nbytes + 64, np.uint8)
    copy = spare[-spare.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
