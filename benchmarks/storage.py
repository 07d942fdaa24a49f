"""Queries through an S3 server with 30 ms added to each request: ``python -m benchmarks.storage [DATA ...]``.

With ``--against CHECKOUT``, such as a release's, that code builds an index too, and the two take turns.
"""

import argparse
import asyncio
import multiprocessing
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.dataset as ds
import s3fs
from pyarrow.fs import S3FileSystem

import distindex
from benchmarks import datasets
from benchmarks.checkouts import HERE, in_new_process
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.workspace import check, compile_kernels, scratch, write_series
from tests.store.seaweed import HOST, seaweedfs

DELAY = sized(0.030, 0.001)
TURNS = sized(3, 1)
SPAWN = multiprocessing.get_context("spawn")


def _relay(listener: socket.socket, port: int, totals: Any) -> None:
    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, to_server: bool) -> None:
        with suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                if not to_server:
                    totals[1] += len(data)
                elif data.startswith((b"GET ", b"HEAD ")):
                    totals[0] += 1
                    await asyncio.sleep(DELAY)
                writer.write(data)
                await writer.drain()
        writer.close()

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from_server, to_server = await asyncio.open_connection(HOST, port, limit=1 << 20)
        await asyncio.gather(pump(reader, to_server, True), pump(from_server, writer, False))

    async def serve() -> None:
        await (await asyncio.start_server(connect, sock=listener, backlog=512)).serve_forever()

    asyncio.run(serve())


@contextmanager
def slowed(options: dict[str, str]) -> Iterator[tuple[dict[str, str], Any]]:
    """Options that reach the server through the delay, and the running totals of requests and bytes."""
    totals, port = SPAWN.RawArray("q", 2), int(options["endpoint_url"].rpartition(":")[2])
    with socket.create_server((HOST, 0)) as listener:
        relay = SPAWN.Process(target=_relay, args=(listener, port, totals), daemon=True)
        relay.start()
        try:
            yield options | {"endpoint_url": f"http://{HOST}:{listener.getsockname()[1]}"}, totals
        finally:
            relay.kill()


class Spent(NamedTuple):
    seconds: float
    server_seconds: float  # of CPU
    requests: float
    bytes: float


def spent_on(work: Callable[[], float | None], totals: Any, repeats: int = 1) -> Spent:
    """For each of the repeats in `work`, which gives its own time unless all of it counts."""
    (server,) = (child for child in psutil.Process().children() if child.name() == "weed")

    def so_far() -> np.ndarray:
        return np.array([time.perf_counter(), sum(server.cpu_times()[:2]), *totals[:]])

    before = so_far()
    took = work()
    whole, *others = (so_far() - before).tolist()
    return Spent(*(amount / repeats for amount in (took or whole, *others)))


def build(source: str, uri: str, options: dict[str, str]) -> None:
    distindex.build(source, uri, storage_options=options, engine="local").close()


def first_query(
    uri: str, options: dict[str, str], folder: Path, query: np.ndarray
) -> tuple[float, list[int]]:
    compile_kernels(folder)
    start = time.perf_counter()
    ids = distindex.open(uri, storage_options=options, cache_dir=folder / "cache").knn(query).ids
    return time.perf_counter() - start, ids


def parquet_scan(name: str, options: dict[str, str], query: np.ndarray) -> list[int]:
    keys = {"access_key": options["key"], "secret_key": options["secret"], "region": "us-east-1"}
    source = ds.dataset(
        f"data/{name}/source", filesystem=S3FileSystem(endpoint_override=options["endpoint_url"], **keys)
    )
    batches = [
        (batch["id"].to_numpy(), batch["values"].flatten().to_numpy().reshape(len(batch), -1) @ query)
        for batch in source.to_batches()
    ]
    ids, products = map(np.concatenate, zip(*batches, strict=True))
    return ids[np.argsort(-products)[:10]].tolist()


def lance_options(options: dict[str, str]) -> dict[str, str]:
    keys = {"aws_access_key_id": options["key"], "aws_secret_access_key": options["secret"]}
    return keys | {"aws_endpoint": options["endpoint_url"], "aws_region": "us-east-1", "allow_http": "true"}


def measure(name: str, folder: Path, checkouts: list[Path]) -> list[list[Any]]:
    import lance

    series, queries = datasets.load(name)
    source = f"s3://data/{name}/source"
    uris = [f"s3://data/{name}/index-{side}" for side in range(len(checkouts))]
    rows = []
    answers = []

    def row(label: str, spent: Spent, note: str = "") -> None:
        share = f"{spent.bytes / (series.size * 4):.3%}"
        rows.append(
            [name, label, spent.seconds * 1000, note, spent.server_seconds * 1000, spent.requests, share]
        )

    def first(side: int) -> float:
        own = (uris[side], options, folder / str(side), queries[0])
        took, ids = in_new_process(checkouts[side], first_query, *own)
        answers.append(ids)
        return took

    def from_empty(side: int) -> Spent:
        shutil.rmtree(folder / str(side), ignore_errors=True)
        return spent_on(lambda: first(side), totals)

    with seaweedfs(volume_megabytes=1024) as direct, slowed(direct) as (options, totals):
        for number, part in enumerate(np.array_split(np.arange(len(series)), -(-len(series) // 250_000))):
            write_series(folder / "part.parquet", series[part], part[0])
            s3fs.S3FileSystem(**direct).put_file(folder / "part.parquet", f"{source}/{number}.parquet")
        for checkout, uri in zip(checkouts, uris, strict=True):
            in_new_process(checkout, build, source, uri, direct)

        turns = [[from_empty(side) for side in range(len(checkouts))] for _ in range(TURNS)]
        ours, *others = (Spent(*map(median, zip(*runs, strict=True))) for runs in zip(*turns, strict=True))
        ratio = "".join(f"{ours.seconds / other.seconds:.2f} of the other's" for other in others)
        row("open and first query, empty cache", ours, ratio)
        for other in others:
            row("the same by the other checkout", other)
        row("a second process, on that cache", spent_on(lambda: first(0), totals))

        cache = folder / "0" / "cache"
        with distindex.open(uris[0], storage_options=options, cache_dir=cache, engine="local") as index:
            check(found := index.knn(queries[:32]), series, queries[:32], 10)
            if any(ids != found.ids[:10] for ids in answers):
                raise SystemExit("a first query was answered wrongly")
            warm = spent_on(lambda: [index.knn(query).ids for query in queries[100:150]] and None, totals, 50)
            row("a warm query", warm, f"{warm.seconds / DELAY:.2f} times the delay")
        if name == "walks":  # a scan costs the same whatever the data
            row("Parquet scan", spent_on(lambda: parquet_scan(name, options, queries[0]) and None, totals))
            vectors = pa.table({"values": pa.FixedSizeListArray.from_arrays(series.ravel(), 256)})
            lance.write_dataset(vectors, "s3://data/lance", storage_options=lance_options(direct))
            stored = lance.dataset("s3://data/lance", storage_options=lance_options(options))
            nearest = {"column": "values", "q": queries[0], "k": 10}
            row("Lance, flat", spent_on(lambda: stored.to_table(nearest=nearest) and None, totals))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("data", nargs="*", default=sized(["walks", "ecg", "speech", "noise"], ["walks"]))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    asked = parser.parse_args()
    found = []
    for chosen in asked.data:
        with scratch(10) as room:
            found += measure(chosen, room, [HERE, asked.against] if asked.against else [HERE])
    header = ["data", "", "ms", "", "the server's CPU, ms", "requests", "share of the raw bytes"]
    table("Through S3 with 30 ms added", header, found)
