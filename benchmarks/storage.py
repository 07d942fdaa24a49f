"""Queries through an S3 server with 30 ms added to each request: ``python -m benchmarks.storage``."""

import asyncio
import multiprocessing
import socket
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import s3fs
from pyarrow.fs import S3FileSystem

import distindex
from benchmarks import datasets
from benchmarks.report import table
from benchmarks.workspace import check, compile_kernels, scratch, write_series
from tests.store.seaweed import HOST, seaweedfs

DELAY = 0.030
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


def first_query(
    uri: str, options: dict[str, str], folder: Path, query: np.ndarray
) -> tuple[float, list[int]]:
    compile_kernels(folder)
    start = time.perf_counter()
    found = distindex.open(uri, storage_options=options, cache_dir=folder / "cache").knn(query)
    return time.perf_counter() - start, found.ids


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


def measure(name: str, folder: Path) -> list[list[Any]]:
    import lance

    (series, queries), uri, rows = datasets.load(name), f"s3://data/{name}/index", []
    with seaweedfs(volume_megabytes=1024) as direct, slowed(direct) as (options, totals):
        for number, part in enumerate(np.array_split(np.arange(len(series)), -(-len(series) // 250_000))):
            write_series(folder / "part.parquet", series[part], part[0])
            s3fs.S3FileSystem(**direct).put_file(
                folder / "part.parquet", f"data/{name}/source/{number}.parquet"
            )
        distindex.build(f"s3://data/{name}/source", uri, storage_options=direct, engine="local")

        def row(label: str, work: Callable[[], float | None], repeats: int = 1) -> None:
            before, start = totals[:], time.perf_counter()
            took = work() or time.perf_counter() - start
            requests, read = ((now - then) / repeats for now, then in zip(totals[:], before, strict=True))
            rows.append([name, label, took / repeats * 1000, requests, f"{read / (series.size * 4):.3%}"])

        answers = []

        def in_new_process() -> float:
            with ProcessPoolExecutor(1, SPAWN) as process:
                took, ids = process.submit(first_query, uri, options, folder, queries[0]).result()
            answers.append(ids)
            return took

        row("open and first query, empty cache", in_new_process)
        row("the same in a second process", in_new_process)
        with distindex.open(
            uri, storage_options=options, cache_dir=folder / "cache", engine="local"
        ) as index:
            check(found := index.knn(queries[:32]), series, queries[:32], 10)
            if answers != [found.ids[:10]] * 2:
                raise SystemExit("a first query was answered wrongly")
            row("a warm query", lambda: [index.knn(query) for query in queries[100:150]] and None, 50)
        if name == "walks":  # a scan costs the same whatever the data
            row("Parquet scan", lambda: parquet_scan(name, options, queries[0]) and None)
            vectors = pa.table({"values": pa.FixedSizeListArray.from_arrays(series.ravel(), 256)})
            lance.write_dataset(vectors, "s3://data/lance", storage_options=lance_options(direct))
            stored = lance.dataset("s3://data/lance", storage_options=lance_options(options))
            nearest = {"column": "values", "q": queries[0], "k": 10}
            row("Lance, flat", lambda: stored.to_table(nearest=nearest) and None)
    return rows


if __name__ == "__main__":
    found = []
    for chosen in sys.argv[1:] or ["walks", "ecg", "speech", "noise"]:
        with scratch(8) as room:
            found += measure(chosen, room)
    table("Through S3 with 30 ms added", ["data", "", "ms", "requests", "share of the raw bytes"], found)
