"""How release 0.2 wrote ``tests/fixtures/release-0.2``: ``python -m tests.released.write``.

It is kept to say what each fixture holds, and to be adapted for the next release. It overwrites nothing.
"""

import io
import os
import shutil
import tempfile
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow.fs import S3FileSystem
from pyiceberg.catalog.sql import SqlCatalog

import distindex
from cluster.local import serve_s3
from tests.conftest import S3_PORT
from tests.lakes.writers import Delta, Iceberg
from tests.released import cases
from tests.released.cases import BUCKET, FIXTURES, IDS, SERIES, SIGNALS, START

HALVES = {"sources": range(6), "later": range(6, 12)}


def put(key, content):
    """Write bytes, an array as NumPy's file, or a table as Parquet."""
    sink = io.BytesIO()
    if isinstance(content, pa.Table):
        pq.write_table(content, sink)
    elif isinstance(content, np.ndarray):
        np.save(sink, content)
    else:
        sink.write(content)
    fsspec.filesystem("s3").pipe(f"{BUCKET}/{key}", sink.getvalue())


def build(name, source=None, **options):
    source = f"{BUCKET}/sources/{name}" if source is None else source
    return distindex.build(source, f"{BUCKET}/indexes/{name}", engine="local", **options)


def listed(rows):
    return pa.table(
        {"id": [IDS[n] for n in rows], "values": list(SERIES[rows]), "lot": [n % 3 for n in rows]}
    )


def long(rows):
    ids = np.repeat([IDS[n] for n in rows], 16)
    return pa.table({"id": ids, "step": np.tile(np.arange(16), len(rows)), "value": SERIES[rows].ravel()})


def cells(values):
    return ";".join(str(value).replace(".", ",") for value in values)


# Whole series: each function gives a file with some of the series.


def cyrillic(rows):
    lines = ["Отчёт;1", "id;" + ";".join(f"t{point}" for point in range(16))]
    lines += [f"насос-{IDS[n]};{cells(SERIES[n, :5])};нет;{cells(SERIES[n, 6:])}" for n in rows]
    return "\r\n".join([*lines, "Итого;6"]).encode("cp1251")


def western(rows):
    lines = ["id;date;time;température"]
    for n in rows:
        lines += [f"Orléans-{IDS[n]};03/04/2026;{at + 8:02}30;{cells([SERIES[n, at]])}" for at in range(16)][
            ::-1
        ]
    return "\n".join(lines).encode("cp1252")


def padded(rows):
    lines = ["id," + ",".join(f"t{point}" for point in range(16))]
    lines += [",".join([IDS[n], *map(str, SERIES[n, : 16 - n % 3]), *[""] * (n % 3)]) for n in rows]
    return "\n".join(lines).encode("utf-16")


def grid(rows):
    """Point 3 comes twice, and point 5 never."""
    points = [0, 1, 2, 3, 3, 4, *range(6, 16)]
    times = [START + timedelta(minutes=5 * point + 1) for point in points]
    values = SERIES[rows][:, points] + np.array([0, 0, 0, -1, 1] + [0] * 11)
    return pa.table(
        {
            "town": ["a/b"] * values.size,
            "unit": np.repeat(rows, 16),
            "at": pa.array(times * len(rows), pa.timestamp("ms", "Europe/Berlin")),
            "reading": values.ravel(),
        }
    )


def ucr(rows):
    return "\n".join("\t".join(map(str, [n % 2, *SERIES[n]])) for n in rows).encode()


def with_bad_row(rows):
    bad = pa.table({"id": ["bad"], "values": [[1.0, 2.0]], "lot": [0]})
    return pa.concat_tables([listed(rows), bad])


def two_channels(rows):
    return long(rows).append_column("other", pa.array(SERIES[rows, ::-1].ravel()))


def by_step(rows):
    return long(rows).sort_by("step")


CYRILLIC = {
    "encoding": "cp1251",
    "delimiter": ";",
    "decimal": ",",
    "skip": 1,
    "footer": 1,
    "missing": ["нет"],
}
GRID = {"resample": "5min", "fill": "linear", "duplicates": "mean", "max_gap": timedelta(minutes=20)}
#: For each index: the name of its file in each partition, what makes that, and the options.
WHOLE = {
    "cyrillic": ("a.csv", cyrillic, {"read_options": CYRILLIC, "fill": "previous"}),
    "western": ("a.csv", western, {"read_options": {"date_format": "%d/%m/%Y"}}),
    "padded": ("a.csv", padded, {"resample": 16}),
    "grid": ("a.parquet", grid, {"id": ["town", "unit"], "time": "at", "values": "reading", **GRID}),
    "bare": ("a.bin", lambda rows: SERIES[rows].astype("<f4").tobytes(), {"normalize": False}),
    "ucr": ("a_TRAIN.tsv", ucr, {"transform": "haar"}),
    "array-columns": ("a.npy", lambda rows: SERIES[rows].T.copy(), {"layout": "columns"}),
    "bad-rows": ("a.parquet", with_bad_row, {"on_bad": "skip"}),
    "channels": ("a.parquet", two_channels, {"channels": ["value", "other"]}),
    "sorted": ("a.parquet", long, {"shard_size": 3}),
    "unsorted": ("a.parquet", by_step, {"shard_size": 3}),
}


def whole_series():
    for name, (file, content, options) in WHOLE.items():
        for day, (folder, rows) in enumerate(HALVES.items()):
            put(f"{folder}/{name}/day={day}/{file}", content(list(rows)))
        if name == "bare":
            bare = {"format": "float32", "length": 16}
            build(name, f"{BUCKET}/sources/bare/*/*.bin", shard_size=6, read_options=bare, **options)
        else:
            build(name, **{"shard_size": 6} | options)


def signals():
    """A day has ten points, two hours apart."""
    for day, folder in enumerate(["sources", "sources", "later"]):
        values = SIGNALS[:, 10 * day : 10 * day + 10]
        hours = 24 * day + 2 * np.arange(10)
        times = pa.array([START + timedelta(hours=int(hour)) for hour in hours] * 3)
        table = pa.table({"id": np.repeat(IDS[:3], 10), "time": times, "value": values.ravel()})
        for name in ("days", "gaps", "apart"):
            put(f"{folder}/{name}/day={day}/a.parquet", table)
        put(f"{folder}/any-length/day={day}/a.parquet", table.set_column(1, "time", [np.tile(hours / 4, 3)]))
        put(f"{folder}/no-ids/{day}.parquet", table[:10].drop_columns("id"))
        put(f"{folder}/no-times/day={day}/a.parquet", table.drop_columns("time"))
    build("days", window=8, across=["day"], shard_size=30)
    build("gaps", window="16h", max_gap="3h", shard_size=30)
    build("apart", window=8, across=[], shard_size=30)
    build("any-length", window="any", time="time")
    build("no-ids", window=8, stride=2)
    build("no-times", values="value", window=8, shard_size=30)
    build("long-signal", cases.LONG_SIGNAL[None], window=256, stride=256)


def lakes():
    """In the two tables, series 1 is marked as deleted. Their later files are a commit."""
    s3 = fsspec.filesystem("s3")
    delta = Delta(f"{BUCKET}/sources/delta")
    iceberg = Iceberg(f"{BUCKET}/sources/iceberg", tempfile.gettempdir())
    properties = {key: value for key, value in iceberg.catalog.properties.items() if key != "uri"}
    iceberg.catalog = SqlCatalog(
        "lake", uri="sqlite:///:memory:", **properties
    )  # whose address is not stored
    iceberg.catalog.create_namespace("db")
    os.remove(Path(tempfile.gettempdir(), "catalog.db"))
    for name, table in {"delta": delta, "iceberg": iceberg}.items():
        table.create(listed(list(range(6))))
        table.mark_deleted([1])
        build(name, table.source, shard_size=6)
        before = set(s3.find(f"{BUCKET}/sources/{name}", refresh=True))
        table.append(listed(list(range(6, 12))))
        s3.invalidate_cache()
        for key in set(s3.find(f"{BUCKET}/sources/{name}")) - before:
            s3.mv(key, key.replace("/sources/", "/later/"))
    for day, (folder, rows) in enumerate(HALVES.items()):
        put(f"{folder}/arrow/day={day}/a.parquet", listed(list(rows)))
    files = S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"], region="us-east-1")
    build("arrow", ds.dataset("released/sources/arrow", filesystem=files, partitioning="hive"), shard_size=6)


def history():
    """Every kind of commit but an erasure, and a source that moved. The series left are 0 to 4 and 6 to 8."""
    s3 = fsspec.filesystem("s3")
    put("old/a.parquet", listed([0, 1, 2]))
    index = build("history", f"{BUCKET}/old", shard_size=3)
    index.rebuild(leaf_size=2, warp=True)
    s3.invalidate_cache()
    s3.rm(s3.glob(f"{index.uri}/shards/*/codes-0.npy"))
    index.repair()
    # An upload in parts gives the same bytes another tag.
    where = {"Bucket": "released", "Key": "sources/history/a.parquet"}
    where["UploadId"] = s3.call_s3("create_multipart_upload", **where)["UploadId"]
    tag = s3.call_s3("upload_part", **where, PartNumber=1, Body=s3.cat(f"{BUCKET}/old/a.parquet"))["ETag"]
    s3.call_s3(
        "complete_multipart_upload", **where, MultipartUpload={"Parts": [{"ETag": tag, "PartNumber": 1}]}
    )
    put("sources/history/b.parquet", listed([3, 4, 5]))
    index.refresh(f"{BUCKET}/sources/history")
    index.append(listed([6, 7, 8]), key="once")
    index.delete("id = '005'")
    index.compact(share=0)
    index.delete("id = '000'")
    index.restore(index.version - 1)
    index.vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False)
    put("later/history/c.parquet", listed([9, 10, 11]))
    s3.rm(f"{BUCKET}/old/a.parquet")


def interrupted():
    """A build that was killed when it had written one of its two shards."""
    s3 = fsspec.filesystem("s3")
    for number, rows in enumerate(HALVES.values()):
        put(f"sources/interrupted/{number}.parquet", listed(list(rows)))
    uri = build("interrupted", shard_size=6).uri
    s3.invalidate_cache()
    kept = s3.glob(f"{uri}/shards/*/receipt.json")[0].removesuffix("receipt.json")
    s3.rm([key for key in s3.find(uri) if not key.startswith(kept)])


def on_disk(folder):
    """Series that are named by position, with the spare room that only a disk has."""
    index = distindex.build(SERIES[:3], folder / "indexes/on-disk", engine="local")
    index.append(SERIES[3:6])
    index.delete("id = 5")


def results():
    queries = SERIES[:4] + np.arange(16) % 2 / 4
    put("queries/matrix.npy", queries)
    put("queries/short.npy", queries[:, :8])
    put("queries/ids.parquet", pa.table({"id": list("wxyz"), "values": list(queries)}))
    put("queries/long.parquet", long([0, 1, 2, 3]).set_column(2, "value", [queries.ravel()]))
    put("queries/commas.csv", "\n".join(map(cells, queries)).encode())
    for name, (index, _, _) in cases.BATCHES.items():
        cases.batch(name, f"{BUCKET}/indexes/{index}", f"{BUCKET}/results/{name}")
    for name, (index, options) in cases.SELF_JOINS.items():
        opened = distindex.open(f"{BUCKET}/indexes/{index}", engine="local")
        opened.self_join(**options, output=f"{BUCKET}/results/{name}")


def states():
    for name, options in cases.RANKINGS.items():
        distindex.sources.rank(
            cases.claims([0, 1]), state=f"{BUCKET}/states/{name}", engine="local", **options
        )
    for name in cases.MONITORS:
        cases.monitor(name).save(f"{BUCKET}/states/{name}.json")
    put("states/points.parquet", cases.monitor("timedelta").points)


if __name__ == "__main__":
    with ExitStack() as stack:
        serve_s3(stack, S3_PORT)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        fsspec.filesystem("s3").mkdir(BUCKET)
        for step in (states, lakes, history, whole_series, signals, interrupted, results):
            step()
        fsspec.filesystem("s3").invalidate_cache()
        fsspec.filesystem("s3").get(f"{BUCKET}/", f"{scratch}/", recursive=True)
        on_disk(scratch)
        shutil.copytree(scratch, FIXTURES)
