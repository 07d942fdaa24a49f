"""Where an index comes from: `build`, `preview` and `open`, and the folder of one that is given no URI."""

from __future__ import annotations

import inspect
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from datetime import timedelta, tzinfo
from typing import TYPE_CHECKING, Any

# Numba is imported first. Under a deep chain of imports, its set-up can straddle the end of one of CPython's
# 16 kB chunks of frames, which is then mapped and unmapped at every call. That cost a command 0.13 s.
import distindex.jit  # noqa: F401
from distindex.engine import Call, Engine, get_engine
from distindex.errors import InputError, StoreError
from distindex.index.format.catalog import Catalog
from distindex.index.handle import Index
from distindex.index.session import Session
from distindex.index.shards.cache import CacheLimits
from distindex.index.snapshot import Snapshot
from distindex.limits import one_of, true_or_false
from distindex.search.distances import Normalization
from distindex.store.objects import Store
from distindex.tables import remarks

if TYPE_CHECKING:
    from distindex.index.ingest.account import Preview
    from distindex.index.upkeep.vacuum import Vacuumed

#: More than any cluster has, so that a group has a worker on every node.
_EVERY_NODE = 1 << 20


def build(
    data: Any,
    uri: str | os.PathLike[str] | None = None,
    *,
    layout: str | None = None,
    values: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    channels: str | Sequence[str] | bool | None = None,
    window: int | str | timedelta | None = None,
    tree: bool = True,
    stride: int | str | timedelta = 1,
    across: str | Sequence[str] = "auto",
    normalize: Normalization = True,
    warp: bool = False,
    on_bad: str = "error",
    duplicates: str | Mapping[str, str] = "error",
    resample: Any = None,
    fill: str | float | None = None,
    max_gap: Any = None,
    aggregate: str | None = None,
    timezone: str | tzinfo | None = None,
    join_files: bool | None = None,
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
    memory: int | str | None = None,
    idle_timeout: str | timedelta | None = None,
) -> Index:
    """Index a collection of series, and open the index. Nothing is visible at `uri` until it is whole.

    How the data was read is logged, as a warning if anything was guessed or left out. `preview` tells that
    beforehand.

    Parameters
    ----------
    data : path, glob, URI, list of those, Arrow table, frame or NumPy array
        The series.
    uri : path or URI, optional
        Where the index goes. Without one it is temporary: it lies in this machine's temporary folder until
        it is closed, nothing refers to it or its results any more, or the program ends.
    layout : {"list", "wide", "long", "columns"}, optional
        How the table holds its series: one in each row, as a list or as a run of columns; one reading in
        each row; or one series in each numeric column, named by its header. Inferred if clear.
    values : str or list of str, optional
        A list column, a scalar column (a long table) or several columns (a wide one). Inferred if clear.
    id : str or list of str, optional
        By default a column called ``id``, else the row number (in memory) or ``"file:row"``.
    time : str or list of str, optional
        In a long table, what orders the rows of one id: a column, a date and a time of day, or a year, a
        month, a day and so on. ``""`` keeps the order of the rows.
    columns : list of str, optional
        Kept for `where` and for results. By default the partition columns and other scalar ones.
    channels : list of str or True, optional
        Several columns, of lists or of readings, that make one series. True for an array or a column of
        the shape (series, channels, points), whose channels a list names instead.
    window : int, str or timedelta, optional
        Index the sliding windows of signals of any lengths: a number of points, or a span such as ``"1d"``
        where the times have one step. ``"any"`` stores only the signals and their summaries.
    tree : bool
        False stores no tree of the windows, as ``window="any"`` does, and keeps `window` as the default
        length. A search then goes by the summaries.
    stride : int, str or timedelta
        The step between windows: a number of points, or a span.
    across : str or list of str
        The partition columns that a signal runs on through. By default those that only cut time; ``[]``
        for none.
    normalize : {True, "mean", False}
        What searches compare unless they say otherwise: z-normalised shapes, whatever their level and size;
        each series less its mean; or the values themselves.
    warp : bool
        Also store what lets a search under time warping, or on some points or channels, read only a few raw
        series. Any index can be searched so.
    on_bad : {"error", "skip"}
        For rows with a null, NaN, infinity or another length. "skip" also sets aside files that cannot be
        read. Both are logged, and in `Index.info`.
    duplicates : {"error", "first", "last", "mean"}
        For a repeated timestamp in a long table. ``{"last": "updated_at"}`` goes by that column, and not by
        the order of the rows.
    resample : int, float, str or timedelta, optional
        A length to bring every series to, or the step of a time grid, such as ``"5min"``.
    fill : {"linear", "previous"} or float, optional
        What replaces missing values. By default nothing does.
    max_gap : float, str or timedelta, optional
        The longest time between readings that a series or a window may span.
    aggregate : {"mean", "last"}, optional
        What a cell of the grid holds of its readings: by default their mean. A log of changes needs "last".
    timezone : str, optional
        The zone of times that have none or have changing offsets, such as ``"Europe/Paris"``. Days and
        weeks of `resample` and `max_gap` then follow its clocks.
    join_files : bool, optional
        Whether the files of a timed table with no id make one signal. By default their names and times tell.
    shard_size, leaf_size : int, optional
        In series or windows. By default a shard is about 256 MB of float32.
    transform : {"auto", "pca", "dft", "haar"}
        The axes on which series are coded. It changes the speed of a search, and never an exact answer.
    mode : {"create", "overwrite", "resume"}
        If there is an index already: refuse; commit a new version under these options alone; or open it,
        provided that it was built from this source with these options.
    storage_options : mapping, optional
        For fsspec, for the source and the index alike. They are never stored.
    read_options : mapping, optional
        Settles an ambiguous text file.
    engine : {"auto", "local", "ray"}
        "auto" is Ray if the program has initialised it, and otherwise threads. A temporary index takes
        threads unless this is "ray", and then every node must see its folder.
    progress : bool, optional
        By default a bar shows in a terminal or a notebook.
    cache_dir, cache_size, memory, idle_timeout
        As for `open`.

    Examples
    --------
    >>> import numpy as np
    >>> walks = np.random.default_rng(0).standard_normal((1000, 64)).cumsum(axis=1)
    >>> index = build(walks)
    >>> index.knn(walks[7], k=1).ids
    [7]
    """
    # Here, so that a program that only searches starts sooner.
    from distindex.index.ingest.building import MODES, Builder
    from distindex.index.ingest.options import BuildOptions

    one_of("mode", mode, MODES)
    recipe = BuildOptions(
        layout=layout,
        values=values,
        id=id,
        time=time,
        columns=columns,
        channels=channels,
        window=window,
        tree=tree,
        stride=stride,
        across=across,
        normalize=normalize,
        warp=warp,
        on_bad=on_bad,
        duplicates=duplicates,
        resample=resample,
        fill=fill,
        max_gap=max_gap,
        aggregate=aggregate,
        timezone=timezone,
        join_files=join_files,
        shard_size=shard_size,
        leaf_size=leaf_size,
        transform=transform,
        read_options=read_options,
    )
    limits = CacheLimits.of(cache_dir, cache_size, memory, idle_timeout)

    def built(catalog: Catalog, runner: Engine) -> Session:
        manifest = Builder(catalog, runner, progress).build(data, recipe, mode)
        return Session(catalog, Snapshot(manifest), runner, limits, progress)

    if uri is not None:
        return Index(built(Catalog(Store(uri, storage_options)), get_engine(engine, limits.idle_seconds)))
    catalog, remove = _temporary_catalog(storage_options)
    try:
        return Index(
            built(catalog, _engine_that_sees(catalog.store.root, engine, limits.idle_seconds)), remove
        )
    except BaseException:
        remove()  # at once, since a notebook keeps the last traceback, and with it the catalog
        raise


def preview(data: Any, **options: Any) -> Preview:
    """Tell how `build` would read some data under these options, and build nothing.

    It reads the schemas and the first rows, so the build may still meet a bad row further on.

    Examples
    --------
    >>> seen = preview({"id": ["a"] * 3, "time": [0, 5, 10], "site": ["oslo"] * 3, "heat": [1.5, 2.5, 2.0]})
    >>> seen.roles, seen.step
    ({'id': 'id', 'time': 'time', 'site': 'kept', 'heat': 'values'}, '5')
    """
    from distindex.index.ingest.account import count_series, new_preview
    from distindex.index.ingest.options import BuildOptions
    from distindex.index.ingest.skipping import log_set_aside
    from distindex.index.ingest.source import SourceOpener

    given = inspect.signature(build).bind(data, **options)
    given.apply_defaults()
    recipe = BuildOptions(**{field.name: given.arguments[field.name] for field in fields(BuildOptions)})
    with remarks.gathering() as gathered:
        # Nothing is written to the index, which only gives the options, and a folder to ignore.
        opener = SourceOpener(Store(options.get("uri") or os.devnull, options.get("storage_options")))
        dataset, settings, source = opener.open_new(data, recipe)
        log_set_aside(source)
        count = count_series(dataset, settings)
    return new_preview(dataset, source, settings, count, gathered)


def open(
    uri: str | os.PathLike[str],
    *,
    version: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    cache_dir: str | os.PathLike[str] | None = None,
    cache_size: int | str | None = None,
    memory: int | str | None = None,
    idle_timeout: str | timedelta | None = None,
    progress: bool | None = None,
) -> Index:
    """Open a snapshot of an index. Only its manifest is read; shards load as queries need them.

    Parameters
    ----------
    uri : path or URI
        Where the index lies.
    version : int, optional
        By default the latest.
    storage_options : mapping, optional
        For fsspec.
    engine : {"auto", "local", "ray"}
        As for `build`.
    cache_dir : path, optional
        Where each machine keeps copies of a remote index's codes. By default ``$DISTINDEX_CACHE_DIR``, or
        ``~/.cache/distindex``.
    cache_size : int or str, optional
        The most that folder may hold, in bytes or as ``"2GB"``. By default 10 GiB; 0 keeps nothing on disk.
    memory : int or str, optional
        The most that each worker keeps between queries, such as ``"200MB"``. Codes that are mapped from a
        disk do not count, since the system takes them back when it needs to.
    idle_timeout : str or timedelta, optional
        On Ray, the workers leave after this long without use, so that the cluster can shrink, and the next
        query starts them again. By default ``"10min"``; ``"never"`` keeps them until the index is closed.
    progress : bool, optional
        As for `build`.

    Examples
    --------
    >>> with open("s3://lake/ecg.index") as index:  # doctest: +SKIP
    ...     index.knn(query, k=10).to_pandas()
    """
    limits = CacheLimits.of(cache_dir, cache_size, memory, idle_timeout)
    return Index(Session.open(Store(uri, storage_options), version, engine, limits, progress))


def vacuum(
    uri: str | os.PathLike[str],
    *,
    retain: str | timedelta = timedelta(days=7),
    grace: str | timedelta = timedelta(days=1),
    dry_run: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> Vacuumed:
    """`Index.vacuum` without opening the index, so that it also clears a first build that failed.

    `uri` and `storage_options` are as for `open`, and `retain`, `grace` and `dry_run` as for `Index.vacuum`.

    Examples
    --------
    >>> vacuum("s3://lake/ecg.index", grace=timedelta(0), dry_run=False)  # doctest: +SKIP
    Vacuumed(dry_run=False, version=0, expired=[], objects=57, bytes=1350220133)
    """
    from distindex.index.upkeep.vacuum import vacuum

    return vacuum(Catalog(Store(uri, storage_options)), retain, grace, true_or_false("dry_run", dry_run))


def _remove(folder: str, maker: int) -> None:
    if os.getpid() == maker:  # a forked child inherits the finalizer, but not the folder
        shutil.rmtree(folder, ignore_errors=True)


def _temporary_catalog(storage_options: Mapping[str, Any] | None) -> tuple[Catalog, Callable[[], object]]:
    """Return a catalog in a new folder, and a function that removes the folder.

    The folder also goes when the process ends, or with the catalog, which the index and its results all hold.
    """
    try:
        folder = tempfile.mkdtemp(prefix="distindex-index-")
    except OSError as error:
        raise StoreError(f"cannot make a temporary index ({error}); give a uri, or set TMPDIR") from None
    catalog = Catalog(Store(folder, storage_options))
    return catalog, weakref.finalize(catalog, _remove, folder, os.getpid())


class _FolderProbe:
    def __init__(self, cores: int):
        pass

    def sees(self, folder: str) -> bool:
        return os.path.isdir(folder)


def _engine_that_sees(folder: str, name: str, idle_seconds: float) -> Engine:
    """Choose threads unless Ray is named, since a cluster may gain a node that lacks this machine's disk."""
    engine = get_engine("local" if name == "auto" else name, idle_seconds)
    if engine.name == "local":
        return engine
    with closing(engine.pool(_FolderProbe)) as pool:
        workers = pool.group(_EVERY_NODE)
        answers = workers.run([Call(worker, "sees", (folder,)) for worker in range(len(workers.nodes))])
    if not all(answers):
        raise InputError(
            "an index with no uri is kept in a temporary folder of this machine, which Ray's nodes cannot "
            "all see; give a uri that they share, such as s3://bucket/name, or use the local engine"
        )
    return engine
