"""Writing a bundle of signals, with trees of their windows unless the settings want none."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distindex.errors import LimitError
from distindex.index.format.entries import Shard
from distindex.index.format.npy import to_npy
from distindex.index.format.parts import Strands, start_ranges
from distindex.index.ingest.staging.workshop import Content
from distindex.index.ingest.writing.writer import Writer
from distindex.limits import MAX_SHARD_SIZE
from distindex.search.sliding.windows import window_starts


def _treeless(first: int, stop: int) -> Shard:
    return Shard(count=0, transform="haar", leaves=0, height=0, top=b"", span=[first, stop])


def _cut(windows: np.ndarray, starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return windows[starts[numbers]]


def _write_trees(writer: Writer, content: Content) -> None:
    block = content.block
    settings = writer.settings
    points = len(block.values)
    strands = Strands.whole(block.offsets) if content.parts is None else content.parts.strands
    starts, holed, gapped = window_starts(
        block.values,
        strands.offsets,
        block.gaps,
        settings.length,
        settings.stride or 1,
        (0, points),
        strands.phases,
    )
    short = int((np.diff(block.offsets) < settings.length).sum()) if content.parts is None else content.short
    writer.left_out |= {
        "windows with a missing value": holed,
        "windows across a gap": gapped,
        "series shorter than the window": short,
    }
    if not len(starts):  # a shorter query may still find something here
        writer.shards.append(_treeless(0, points))
        return
    windows = sliding_window_view(block.values, settings.length, axis=0)
    shares = np.array_split(starts.astype(np.uint32), -(-len(starts) // settings.shard_size))
    spans = pairwise([0, *(int(share[0]) for share in shares[1:]), points])
    for number, (share, span) in enumerate(zip(shares, spans, strict=True)):
        order = writer.put_shard(partial(_cut, windows, share), len(share), list(span))
        writer.put(f"starts-{number}.npy", to_npy(share[order]))


def write_windows(writer: Writer, content: Content) -> None:
    block = content.block
    settings = writer.settings
    points = len(block.values)
    if points > MAX_SHARD_SIZE:
        raise LimitError(
            f"one task was given {points:,} points of signals, and the limit is {MAX_SHARD_SIZE:,}"
        )
    writer.put("signal.npy", to_npy(block.values.ravel()))
    writer.put("offsets.npy", to_npy(block.offsets))
    writer.put("gaps.npy", to_npy(block.gaps))
    if block.times is not None:
        writer.put("times.npy", to_npy(block.times))
    writer.put_rows(None)
    if settings.trees:
        _write_trees(writer, content)
    else:
        count = max(1, -(-points // (settings.shard_size * (settings.stride or 1))))
        writer.shards += [_treeless(points * i // count, points * (i + 1) // count) for i in range(count)]
    writer.shards = [
        replace(shard, starts=start_ranges(block.offsets, content.parts, block.times, shard.span))
        for shard in writer.shards
    ]
