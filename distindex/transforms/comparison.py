"""Measure how much of a series, and of the distances between series, survives in a few numbers.

Each transform reduces a series to *features* that are coordinates on orthonormal axes. Their norm is
therefore that of the reconstruction, and their distance is a lower bound on the true one.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.spatial.distance import cdist

from distindex.display import Tabular
from distindex.engine import get_engine
from distindex.errors import InputError, LimitError
from distindex.limits import MAX_LENGTH, non_negative, true_or_false, whole_number
from distindex.search.bases import dft, haar
from distindex.search.distances import prepared
from distindex.tables import Dataset, Layout, infer_layout, open_dataset
from distindex.tables.series.long import points_in, source_step
from distindex.transforms.sampling import READ_VALUES, draw_sample

log = logging.getLogger(__name__)

MIN_SAMPLE, MAX_SAMPLE, MAX_SIZES = 4, 200_000, 256
_DEFAULT_SAMPLE, _DEFAULT_VALUES = 10_000, 1 << 22
#: Series nearer than this share of their norm differ by rounding alone, and count as equal.
_SAME = 1e-12


class TransformScores(NamedTuple):
    """The four measures of one transform at one size. One that the data leaves undefined is None."""

    transform: str
    size: int
    energy: float | None
    reconstruction_error: float | None
    matching_error: float | None
    precision: float | None


_SCHEMA = pa.schema(
    [
        ("transform", pa.string()),
        ("size", pa.int64()),
        *((name, pa.float64()) for name in TransformScores._fields[2:]),
    ]
)


@dataclass(frozen=True, eq=False, repr=False)
class TransformComparison(Tabular):
    """The result of `compare_transforms`.

    Attributes
    ----------
    length : int
        Of each series or window.
    judged, fitted : int
        How many series the measures were taken on, and how many others PCA was fitted to.
    skipped : int
        Bad rows that were met and left out.
    """

    _table: pa.Table
    length: int
    judged: int
    fitted: int
    skipped: int

    def to_arrow(self) -> pa.Table:
        """A row for each ``transform`` and ``size``, with four measures from 0 to 1.

        They are ``energy``, ``reconstruction_error``, ``matching_error`` and ``precision``. One that
        the data leaves undefined, such as the energy of constant series, is null.
        """
        return self._table

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each measure against the size, and return the Matplotlib figure.

        `ax` is one to four Matplotlib axes, which get the measures in the order of `to_arrow`.

        Examples
        --------
        >>> compare_transforms(series).plot()  # doctest: +SKIP
        """
        from distindex.plots.transforms import draw_transforms

        return draw_transforms(self._table, self._title(), ax)

    def _title(self) -> str:
        return f"Transforms at equal storage, on {self.judged:,} series of length {self.length:,}"

    def _preview(self) -> tuple[list[str], list[Any]]:
        return self._table.column_names, [list(row.values()) for row in self._table.to_pylist()]


def compare_transforms(
    data: Any,
    *,
    layout: str | None = None,
    values: Any = None,
    window: int | str | timedelta | None = None,
    sizes: Iterable[int] | int = (4, 8, 16, 32),
    id: Any = None,
    time: str | None = None,
    stride: int | str | timedelta = 1,
    normalize: bool = True,
    strongest: bool = False,
    k: int = 10,
    radius: float | None = None,
    sample: int | None = None,
    seed: int = 0,
    on_bad: str = "error",
    duplicates: str | Mapping[str, str] = "error",
    resample: Any = None,
    fill: str | float | None = None,
    max_gap: Any = None,
    aggregate: str | None = None,
    timezone: str | tzinfo | None = None,
    join_files: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    progress: bool | None = None,
) -> TransformComparison:
    """Measure plain DFT, mirrored DFT, Haar, piecewise means and PCA on a sample of some series.

    PCA is fitted to half of the sample, and every transform is judged on the other half.

    Parameters
    ----------
    data : path, pattern, URI, list of those, Arrow table, frame or NumPy array
    layout, values, id, time, window, stride, normalize, on_bad, duplicates, resample, fill, max_gap
        How the data holds its series, as for `build`. A span counts steps of the first readings.
    aggregate, timezone, join_files
        As for `build`.
    sizes : sequence of int
        Numbers stored for a series; a complex DFT coefficient takes two. Sizes above the length of
        the series are left out with a warning.
    strongest : bool
        Keep the DFT and Haar numbers that vary most, as an index does, instead of the first ones.
    k : int
        Precision is that of range queries that reach to the k-th nearest series.
    radius : float, optional
        A fixed radius for those queries instead.
    sample : int, optional
        Series to draw. By default 10,000, or fewer if they are longer than about 400.
    seed : int
        The same seed and files give the same result on either engine.
    storage_options, read_options, engine, progress
        As for `build`.

    Examples
    --------
    >>> import numpy as np
    >>> walks = np.random.default_rng(0).normal(size=(500, 64)).cumsum(axis=1)
    >>> table = compare_transforms(walks, sizes=[8], engine="local").to_arrow()
    >>> table.sort_by("matching_error")["transform"][0].as_py()
    'pca'
    """
    k = whole_number("k", k, 1)
    seed = whole_number("seed", seed, 0)
    normalize, strongest = true_or_false("normalize", normalize), true_or_false("strongest", strongest)
    if window is None and stride != 1:
        raise InputError("stride is the step between windows, so it needs window")
    if radius is not None:
        radius = non_negative("radius", radius)

    ids = [name for name in (id if isinstance(id, list | tuple) else [id]) if isinstance(name, str)]
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options, text=ids)
    found_layout = infer_layout(
        dataset,
        layout=layout,
        values=values,
        id=id,
        time=time,
        columns=[],
        channels=False,
        windowed=window is not None,
        duplicates=duplicates,
        resample=resample,
        fill=fill,
        max_gap=max_gap,
        aggregate=aggregate,
        timezone=timezone,
        join_files=join_files,
    )
    if window is not None:
        window = whole_number("window", _in_points("window", window, dataset, found_layout), 2, MAX_LENGTH)
    stride = whole_number("stride", _in_points("stride", stride, dataset, found_layout), 1, 1 << 62)
    length = window or whole_number("the length of a series", found_layout.length, 1, MAX_LENGTH)
    size, usable = _sample_size(sample, length), _usable_sizes(sizes, length)
    drawn = draw_sample(
        dataset,
        found_layout,
        length=length,
        stride=stride,
        size=size,
        on_bad=on_bad,
        seed=seed,
        engine=get_engine(engine),
        progress=progress,
    )
    for kind, count in (
        ("bad rows", drawn.skipped),
        ("windows with a missing value or a gap", drawn.broken_windows),
        ("series shorter than the window", drawn.short_series),
    ):
        if count:
            log.warning("%s left out of the sample: %s", kind, f"{count:,}")
    if len(drawn.rows) < MIN_SAMPLE:
        what = f"complete windows of {window:,}" if window else "series"
        advice = "" if window else "; to compare the windows of long series, set window"
        raise InputError(f"a comparison needs {MIN_SAMPLE} {what}, but found {len(drawn.rows)}{advice}")

    rows = prepared(drawn.rows, normalize)
    fitted, judged = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    found = score_transforms(judged, fitted, usable, k=k, radius=radius, strongest=strongest)
    table = pa.Table.from_pylist([row._asdict() for row in found], _SCHEMA)
    return TransformComparison(table, length, len(judged), len(fitted), drawn.skipped)


def _in_points(option: str, given: Any, dataset: Dataset, layout: Layout) -> Any:
    """Convert a span of time to a number of points. Anything else is returned as it is."""
    if not isinstance(given, str | timedelta | np.timedelta64):
        return given
    if layout.time_type is None or layout.points is not None:
        raise InputError(
            f"{option} must be a number of points, not {given!r:.40}, as the series have no times"
        )
    return points_in(given, layout.step or source_step(dataset, layout), layout, option)


def _usable_sizes(sizes: Any, length: int) -> list[int]:
    given = list(islice(sizes, MAX_SIZES + 1)) if isinstance(sizes, Iterable) else [sizes]
    if len(given) > MAX_SIZES:
        raise LimitError(f"at most {MAX_SIZES} sizes can be compared at once")
    asked = sorted({whole_number("each size", size, 1) for size in given})
    usable = [size for size in asked if size <= length]
    if not usable:
        raise InputError(f"sizes must include one of at most {length}, the length of the series")
    if longer := asked[len(usable) :]:
        log.warning("sizes above the series' length, %d, are left out: %s", length, str(longer)[1:-1])
    return usable


def _sample_size(sample: Any, length: int) -> int:
    if sample is None:
        sample = min(_DEFAULT_SAMPLE, _DEFAULT_VALUES // length)
    if whole_number("sample", sample, MIN_SAMPLE) > MAX_SAMPLE or int(sample) * length > READ_VALUES:
        raise LimitError(
            f"a sample of {sample:,} series of length {length:,} is beyond the limit of {MAX_SAMPLE:,} "
            f"series and {READ_VALUES:,} values; lower sample"
        )
    return int(sample)


def score_transforms(
    rows: np.ndarray,
    fitted: np.ndarray,
    sizes: Sequence[int],
    *,
    queries: int = 100,
    k: int = 10,
    radius: float | None = None,
    strongest: bool = False,
) -> list[TransformScores]:
    """Measure every transform at every size on two or more float64 `rows`.

    The first `queries` rows are each matched with all the others. Their range queries have the given
    `radius`, or else the distance to their `k`-th nearest row.
    """
    squares = np.square(rows).sum(axis=1)
    true = cdist(rows[:queries], rows)
    apart = true > _SAME * np.sqrt(squares)
    true[~apart] = 0
    np.fill_diagonal(true, np.inf)
    kth = min(k, len(rows) - 1) - 1
    radii = np.partition(true, kth, axis=1)[:, [kth]] if radius is None else radius
    answers = (true <= radii).sum(axis=1)

    found = []
    for name, size, kept in features(rows, fitted, sizes, strongest):
        energy = np.minimum(np.square(kept).sum(axis=1)[squares > 0] / squares[squares > 0], 1)
        estimated = np.minimum(cdist(kept[:queries], kept), true)  # rounding must not lift it above
        candidates = (estimated <= radii).sum(axis=1) - 1  # less the query itself
        found.append(
            TransformScores(
                name,
                size,
                _mean(energy),
                _mean(np.sqrt(1 - energy)),
                _mean(1 - estimated[apart] / true[apart]),
                _mean(answers[candidates > 0] / candidates[candidates > 0]),
            )
        )
    return found


def features(
    rows: np.ndarray, fitted: np.ndarray, sizes: Sequence[int], strongest: bool = False
) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yield each transform's name, each size, and the features of `rows` that fit in that many numbers.

    PCA's axes come from `fitted`. So does, with `strongest`, the order of DFT and Haar coefficients.
    """
    length = rows.shape[1]
    unmirrored = np.where((np.arange(length) + 1) // 2 * 2 % length, np.sqrt(0.5), 1)  # not 0th or Nyquist
    for name, transform, weights in (
        ("plain-dft", dft, unmirrored),
        ("mirrored-dft", dft, 1),
        ("haar", haar, 1),
    ):
        values = transform(rows) * weights
        if strongest:
            values = values[:, np.argsort(-transform(fitted).var(axis=0), kind="stable")]
        for size in sizes:
            # A complex coefficient takes two numbers, and so does the 0th, though it is real.
            in_pairs = transform is dft and not strongest
            yield name, size, values[:, : max(size // 2 * 2 - 1, 0) if in_pairs else size]
    for size in sizes:
        yield "piecewise-means", size, piecewise_means(rows, size)
    # The axes pass through the origin like the others', so that no mean series is stored for free.
    values = rows @ np.linalg.svd(fitted, full_matrices=False)[2][: max(sizes)].T
    for size in sizes:
        yield "pca", size, values[:, :size]


def piecewise_means(rows: np.ndarray, size: int) -> np.ndarray:
    """Return the means of `size` near-equal segments (PAA), each times the root of its width."""
    edges = np.arange(size + 1) * rows.shape[1] // size
    return np.asarray(np.add.reduceat(rows, edges[:-1], axis=1) / np.sqrt(np.diff(edges)))


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean()) if values.size else None
