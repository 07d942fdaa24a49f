"""`build` and `open`."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from distindex.engine import get_engine
from distindex.errors import InputError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Settings, Source
from distindex.index.handle import Index
from distindex.index.ingest.building import Builder
from distindex.limits import MAX_LENGTH, MAX_SHARD_SIZE, one_of, whole_number
from distindex.search.codes.bases import TRANSFORMS
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, infer_layout, open_dataset, read_series

LEAF_SIZE = 1024
#: By default a shard holds at most this many values (256 MB as float32), and this many series or windows.
SHARD_VALUES, SHARD_SERIES = 1 << 26, 1 << 20
#: A reading of a long table takes several times the memory of its value.
SHARD_READINGS = 1 << 24


def _default_shard_size(layout: Layout, length: int, stride: int | None) -> int:
    points = SHARD_READINGS if layout.kind == "long" else SHARD_VALUES
    return max(1, min(SHARD_SERIES, points // (stride or length)))


def _row_points(dataset: Dataset, layout: Layout) -> int:
    """How many values a row of the source holds; for signals of any lengths, a guess from the first."""
    if not layout.windowed or layout.kind == "long":
        return layout.length or 1
    first = next(file for file in dataset.files if file.rows)
    return max(1, len(read_series([dataset.piece(first.path, 0, 1)], layout, on_bad="skip").values))


def build(
    data: Any,
    uri: str | os.PathLike[str],
    *,
    values: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    window: int | None = None,
    stride: int = 1,
    normalize: bool = True,
    on_bad: str = "error",
    duplicates: str = "error",
    resample: Any = None,
    fill: str | float | None = None,
    max_gap: Any = None,
    shard_size: int | None = None,
    leaf_size: int | None = None,
    transform: str = "auto",
    mode: str = "create",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    cache_size: int | str | None = None,
) -> Index:
    """Index a collection of series, and open the index. Nothing is visible at `uri` until it is whole.

    Parameters
    ----------
    data : path, glob, URI, list of those, Arrow table, frame or NumPy array
    uri : path or URI
        Where the index goes.
    values : str or list of str, optional
        A list column, a scalar column (a long table) or several columns (a wide one). Inferred if clear.
    id : str or list of str, optional
        By default a column called ``id``, else the row number (in memory) or ``"file:row"``.
    time : str, optional
        In a long table, the column that orders the rows of one id.
    columns : list of str, optional
        Kept for `where` and for results. By default the partition columns and other scalar ones.
    window, stride : int, optional
        Index the sliding windows of series of any lengths.
    normalize : bool
        Z-normalise series and queries, to compare shapes whatever their level and scale.
    on_bad : {"error", "skip"}
        For rows with a null, NaN, infinity or another length. Skipped rows are logged and in `Index.info`.
    duplicates : {"error", "first", "last", "mean"}
        For a repeated timestamp in a long table.
    resample : int, float, str or timedelta, optional
        A length to bring every series to, or the step of a time grid, such as ``"5min"``.
    fill : {"linear", "previous"} or float, optional
        What replaces missing values. By default nothing does.
    max_gap : float, str or timedelta, optional
        The longest time between readings that a series or a window may span.
    shard_size, leaf_size : int, optional
        In series or windows. By default a shard is about 256 MB of float32.
    transform : {"auto", "pca", "dft", "haar"}
    mode : {"create", "overwrite"}
        Overwriting commits a new version; the old ones stay until a vacuum.
    storage_options : mapping, optional
        For fsspec, for the source and the index alike. They are never stored.
    read_options : mapping, optional
        Settles an ambiguous text file.
    engine : {"auto", "local", "ray"}
        "auto" is Ray if the program has initialised it, and otherwise threads.
    progress : bool, optional
        By default a bar shows in a terminal or a notebook.
    cache_dir, cache_size
        As for `open`.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> walks = np.random.default_rng(0).standard_normal((1000, 64)).cumsum(axis=1)
    >>> index = build(walks, tempfile.mkdtemp(), engine="local")
    >>> index.knn(walks[7], k=1).ids
    [7]
    """
    one_of("mode", mode, ("create", "overwrite"))
    one_of("on_bad", on_bad, ("error", "skip"))
    one_of("transform", transform, ("auto", *TRANSFORMS))
    leaves = whole_number("leaf_size", LEAF_SIZE if leaf_size is None else leaf_size, 1, MAX_SHARD_SIZE)
    shards = None if shard_size is None else whole_number("shard_size", shard_size, 1, MAX_SHARD_SIZE)
    width = None if window is None else whole_number("window", window, 1, MAX_LENGTH)
    step = whole_number("stride", stride, 1, MAX_SHARD_SIZE)
    if width is None and step != 1:
        raise InputError("stride applies only to windows; give window as well")
    cache = cache_options(cache_dir, cache_size)
    catalog, runner = Catalog(Store(uri, storage_options)), get_engine(engine)

    def prepare() -> tuple[Dataset, Settings, Source]:
        names = [id] if isinstance(id, str) else list(id or ())
        dataset = open_dataset(
            data,
            storage_options=storage_options,
            read_options=read_options,
            text=names,
            exclude=catalog.store.uri,
        )
        layout = infer_layout(
            dataset,
            values=values,
            id=id,
            time=time,
            columns=columns,
            windowed=width is not None,
            duplicates=duplicates,
            resample=resample,
            fill=fill,
            max_gap=max_gap,
        )
        length = width or whole_number("the series' length", layout.length, 1, MAX_LENGTH)
        steps = step if width else None
        size = shards or _default_shard_size(layout, length, steps)
        settings = Settings(
            layout,
            length,
            steps,
            bool(normalize),
            on_bad,
            transform,
            leaves,
            size,
            _row_points(dataset, layout),
        )
        return (
            dataset,
            settings,
            Source(dataset.location, dict(read_options or {}), dataset.schema, list(dataset.files)),
        )

    manifest = Builder(catalog, runner, progress).build(prepare, overwrite=mode == "overwrite")
    return Index(catalog, manifest, runner, *cache, progress)


def cache_options(
    folder: str | os.PathLike[str] | None, size: int | str | None
) -> tuple[str | None, int | None]:
    if isinstance(size, str):
        match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) *(?:([KMGT])(i?))?B?", size.strip(), re.IGNORECASE)
        if match is None:
            raise InputError(
                f"cache_size must be a number of bytes or a size such as '10GB', not {size!r:.40}"
            )
        size = int(float(match[1]) * (1024 if match[3] else 1000) ** " KMGT".index((match[2] or " ").upper()))
    return None if folder is None else os.path.abspath(os.path.expanduser(folder)), (
        None if size is None else whole_number("cache_size", size, 0)
    )


def open(
    uri: str | os.PathLike[str],
    *,
    version: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    cache_dir: str | os.PathLike[str] | None = None,
    cache_size: int | str | None = None,
    progress: bool | None = None,
) -> Index:
    """Open a snapshot of an index. Only its manifest is read; shards load as queries need them.

    Parameters
    ----------
    uri : path or URI
    version : int, optional
        By default the latest.
    storage_options : mapping, optional
        For fsspec.
    engine : {"auto", "local", "ray"}
    cache_dir : path, optional
        Where each machine keeps copies of a remote index's codes. By default ``$DISTINDEX_CACHE_DIR``, or
        ``~/.cache/distindex``.
    cache_size : int or str, optional
        The most that folder may hold, in bytes or as ``"2GB"``. By default 10 GiB; 0 keeps nothing on disk.
    progress : bool, optional

    Examples
    --------
    >>> with open("s3://lake/ecg.index") as index:  # doctest: +SKIP
    ...     index.knn(query, k=10).to_pandas()
    """
    cache, catalog = cache_options(cache_dir, cache_size), Catalog(Store(uri, storage_options))
    if version is None:
        manifest = catalog.latest()
    else:
        manifest = catalog.retained(whole_number("version", version, 1), catalog.newest_readable()[1])
    return Index(catalog, manifest, get_engine(engine), *cache, progress)
