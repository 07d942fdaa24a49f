"""The build task: read some of the source, and write one bundle of shards under a fresh name."""

import secrets
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from distindex.index.format.entries import PARTS, Bundle, Settings
from distindex.index.format.parts import parts_bytes
from distindex.index.format.receipts import write_receipt
from distindex.index.format.roots import NEWEST_FORMAT
from distindex.index.format.series import record_seed, record_type, records_per_object, series_bytes
from distindex.index.ingest.staging.workshop import Fetch
from distindex.index.ingest.writing.windows import write_windows
from distindex.index.ingest.writing.writer import Writer
from distindex.index.where.statistics import column_statistics
from distindex.store.objects import Store


def _write_series(writer: Writer) -> None:
    matrix = writer.block.values.reshape(len(writer.block), writer.settings.length)
    each = records_per_object(record_type(matrix.dtype, matrix.shape[1]))
    pending = np.empty((min(each, len(matrix)), matrix.shape[1]), matrix.dtype)
    done = 0

    def placed(rows: np.ndarray) -> None:
        """Take the next series by position, and write each object as it fills."""
        nonlocal done
        while len(rows):
            number, held = divmod(done, each)
            taken = min(len(rows), each - held)
            pending[held : held + taken] = rows[:taken]
            rows = rows[taken:]
            done += taken
            if held + taken == each or done == len(matrix):
                seed = record_seed(writer.name) + number * each
                writer.put(f"series-{number}.npy", series_bytes(pending[: held + taken], seed))

    order = writer.put_shard(partial(matrix.take, axis=0), len(matrix), [], placed)
    writer.put_rows(order)


def build_bundle(store: Store, prefix: str, settings: Settings, fetch: Fetch, inputs: list[str]) -> Bundle:
    """Build a bundle. Its receipt is written last, so that a later run can tell that it was finished."""
    content = fetch()
    block = content.block
    with ThreadPoolExecutor(1, thread_name_prefix="distindex-write") as thread:
        writer = Writer(store, f"{prefix}-{secrets.token_hex(8)}", settings, block, thread)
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
