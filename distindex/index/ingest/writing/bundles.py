"""The build task: read some of the source, and write one bundle of shards under a fresh name."""

import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from distindex.engine.cpus import cores, machine_cores
from distindex.index.format.entries import PARTS, Bundle, Settings
from distindex.index.format.npy import new_npy
from distindex.index.format.parts import parts_bytes
from distindex.index.format.receipts import write_receipt
from distindex.index.format.roots import NEWEST_FORMAT
from distindex.index.format.series import (
    POINTS,
    fill_records,
    point_type,
    record_seed,
    record_type,
    records_per_object,
)
from distindex.index.ingest.staging.workshop import Fetch
from distindex.index.ingest.writing.windows import write_windows
from distindex.index.ingest.writing.writer import Writer
from distindex.index.where.statistics import column_statistics
from distindex.jit.foresight import expecting
from distindex.search.warping.points import encode_points
from distindex.store.objects import Store


def _write_series(writer: Writer) -> None:
    settings = writer.settings
    count = len(writer.block)
    values = writer.block.values
    series = values.reshape(count, settings.length, *settings.layout.point_shape).swapaxes(1, -1)
    record = record_type(values.dtype, settings.width)
    each = records_per_object(record)
    data, records = new_npy(record, min(each, count))
    point_bytes, points = new_npy(point_type(settings), count if settings.warp else 0)
    done = 0

    def placed(raw: np.ndarray) -> None:
        """Take the next series by position, and write each object as it fills."""
        nonlocal data, records, done
        if settings.warp:
            encode_points(raw, settings.normalize, points[done : done + len(raw)])
        rows = raw.reshape(len(raw), settings.width)
        while len(rows):
            number, held = divmod(done, each)
            taken = min(len(rows), each - held)
            fill_records(records[held : held + taken], rows[:taken], record_seed(writer.name) + done)
            rows = rows[taken:]
            done += taken
            if held + taken == len(records):
                writer.put(f"series-{number}.npy", data)
                data, records = new_npy(record, min(each, count - done))

    # `take` is the faster, but would first copy all of an array whose axes are swapped.
    take = series.__getitem__ if settings.layout.channels else partial(series.take, axis=0)
    order = writer.put_shard(take, count, [], placed)
    if settings.warp:
        writer.put(POINTS, point_bytes)
    writer.put_rows(order)


def _compiling_ahead(settings: Settings, kind: np.dtype) -> AbstractContextManager[None]:
    """If a build has to compile its kernels, another core compiles those of the query that will follow."""
    if machine_cores() == 1:
        return nullcontext()
    options = (settings.windowed, settings.trees, settings.normalize, settings.warp)
    return expecting("distindex.warming.rehearsal:first_query", kind.str, *options)


def build_bundle(
    store: Store, prefix: str, settings: Settings, fetch: Fetch, inputs: list[str], tasks: int
) -> Bundle:
    """Build a bundle, as one of so many `tasks`, which share the cores.

    Its receipt is written last, so that a later run can tell that it was finished.
    """
    content = fetch()
    block = content.block
    with (
        _compiling_ahead(settings, block.values.dtype),
        ThreadPoolExecutor(1, thread_name_prefix="distindex-write") as thread,
    ):
        writer = Writer(store, f"{prefix}-{secrets.token_hex(8)}", settings, block, thread, cores() // tasks)
        if content.parts is not None:
            writer.put(PARTS, parts_bytes(content.parts))
        if len(block) and settings.windowed:
            write_windows(writer, content)
        elif len(block):
            _write_series(writer)
        writer.wait()
    bundle = Bundle(
        name=writer.name,
        format=NEWEST_FORMAT,
        inputs=inputs,
        objects=writer.objects,
        shards=writer.shards,
        series=len(block),
        dtype=block.values.dtype.str,
        extremes=list(writer.extremes),
        statistics=column_statistics(block.rows),
        left_out={reason: count for reason, count in writer.left_out.items() if count},
        skipped_rows=block.skipped_rows,
        skipped_in=block.skipped_in,
        id_filter=writer.id_filter,
    )
    write_receipt(store, bundle)
    return bundle
