"""What a user should hear before a build or a refresh of windows."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from itertools import chain, groupby
from math import factorial
from typing import Any, NamedTuple, Protocol, TypeVar

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import StoreError
from distindex.index.format.entries import Bundle, Deletion, IndexSettings, Joined
from distindex.index.format.parts import Parts
from distindex.index.ingest.staging.spool import Spool
from distindex.store.objects import Store
from distindex.tables import Dataset, SeriesBlock

log = logging.getLogger(__name__)

T = TypeVar("T")

#: Under this share of `shard_size`, a partition is packed with others.
SMALL_PARTITION = 1 / 4
#: Under this share, a shard that a fresh build would not have made is undersized.
UNDERSIZED = 1 / 2
#: A refresh merges undersized shards only when there would be more than this many. An index that has no
#: other shard keeps one fewer: each extra one slows its queries most, and it is cheap to rewrite.
MOST_UNDERSIZED = 3
#: A build is worth a warning if its trees take this many bytes, and this many times its signals.
SURPRISING_BYTES = 500e6
_SURPRISING_RATIO = 2
#: A window keeps up to this many coefficients, a byte each, and takes this many bytes beside them.
_COEFFICIENTS = 64
_WINDOW_OVERHEAD = 33
_STRIDES = (2, 4, 8, 16)


class Weighed(Protocol):
    @property
    def weight(self) -> float:
        """The series or windows expected."""


class PlanInput(Weighed, Protocol):
    """The smallest share of a build."""

    @property
    def digest(self) -> str:
        """It changes with anything that would change what is built."""

    @property
    def partition(self) -> str:
        """Inputs that agree in this are kept together, and apart from others if they are large enough."""

    @property
    def order(self) -> tuple[str, str]:
        """Neighbours in this order are best in one bundle."""

    @property
    def stands_alone(self) -> bool:
        """Whether it needs a task to itself."""


P = TypeVar("P", bound=PlanInput)
W = TypeVar("W", bound=Weighed)


class BundleContent(NamedTuple):
    """What goes into one bundle."""

    block: SeriesBlock
    parts: Parts | None = None  # if the block's series are parts of signals
    short: int = 0  # of those signals, the ones that begin here and are shorter than the window


#: It is sent to a task, and reads the content there.
ReadContent = Callable[[], BundleContent]


class Planner(Protocol[P]):
    """A way of cutting a source into inputs."""

    @property
    def pools(self) -> list[list[P]]:
        """The inputs, in sets that no bundle mixes."""

    @property
    def existing(self) -> list[Bundle]:
        """The bundles that may stay if their inputs are all there."""

    @property
    def joined(self) -> Joined | None: ...

    def readers(self, tasks: list[list[P]]) -> Iterator[ReadContent]:
        """Do what must precede these tasks, and give what reads the content of each."""


def run_tasks(
    engine: Engine,
    progress: bool | None,
    function: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    count: int,
    label: str,
    unit: str,
) -> list[T]:
    """All the results. If this ends early, no task is still writing."""
    results: Any = engine.map(function, calls)
    with closing(results):
        return list(track(results, total=count, label=label, unit=unit, progress=progress))


class BuildContext:
    def __init__(
        self,
        store: Store,
        engine: Engine,
        progress: bool | None,
        dataset: Dataset,
        settings: IndexSettings,
        deleted: Mapping[str, Deletion] | None = None,
    ):
        self.store = store
        self.dataset = dataset
        self.settings = settings
        self.deleted = deleted or {}  # by bundle
        self._engine = engine
        self._progress = progress
        self._spools: list[Spool] = []

    def spool(self, readings: int) -> Spool:
        """A place for this many readings, until `close`."""
        self._spools.append(Spool.for_readings(self.store, readings))
        return self._spools[-1]

    def run(
        self,
        function: Callable[..., T],
        calls: Iterable[tuple[Any, ...]],
        count: int,
        label: str,
        unit: str = "task",
    ) -> list[T]:
        return run_tasks(self._engine, self._progress, function, calls, count, label, unit)

    def close(self) -> None:
        for spool in self._spools:
            with suppress(StoreError):  # what stays is a vacuum's, and must not hide an earlier error
                spool.clear()


def plan_pools(
    planner: Planner[P], spare: set[str], settings: IndexSettings
) -> tuple[list[Bundle], list[list[P]]]:
    """The bundles to keep, and the tasks for the rest."""
    # A merge leaves its old bundles fit for use, so a finished one is found only by its inputs.
    ready = {frozenset(bundle.inputs): bundle for bundle in planner.existing if bundle.name in spare}
    kept = []
    tasks = []
    for inputs in planner.pools:
        staying, planned = plan(inputs, planner.existing, settings)
        kept += staying
        for task in planned:
            if bundle := ready.get(frozenset(one.digest for one in task)):
                kept.append(bundle)
            else:
                tasks.append(task)
    return kept, tasks


def plan(
    inputs: list[P], existing: list[Bundle], settings: IndexSettings
) -> tuple[list[Bundle], list[list[P]]]:
    """The existing bundles to keep, earlier ones first where they overlap, and the tasks for the rest."""
    left = {one.digest: one for one in inputs}
    kept: list[tuple[Bundle, list[P]]] = []
    for bundle in existing:
        if all(digest in left for digest in bundle.inputs):
            kept.append((bundle, [left.pop(digest) for digest in bundle.inputs]))
    apart, mixed = _pack(list(left.values()), settings)
    tasks = apart + mixed
    settled = {frozenset(one.digest for one in task) for task in _pack(inputs, settings)[0]}

    def is_undersized(task: list[P]) -> bool:
        small = _weight(task) < settings.shard_size * UNDERSIZED
        return small and frozenset(one.digest for one in task) not in settled

    new = [task for task in tasks if is_undersized(task)]
    old = sorted((pair for pair in kept if is_undersized(pair[1])), key=lambda pair: _weight(pair[1]))
    all_are_undersized = len(new) + len(old) == len(tasks) + len(kept)
    most = MOST_UNDERSIZED - 1 if all_are_undersized else MOST_UNDERSIZED
    if new and len(new) + len(old) > most:
        added = sum(map(_weight, new))
        weights = [_weight(task) for _, task in old]
        taken = old[: merge_count(added, weights, most)]
        mingled = chain(*new, *(task for _, task in taken))
        in_order = sorted(mingled, key=lambda one: one.order)
        alone = [[one] for one in in_order if one.stands_alone]
        merged = alone + pack_in_order(
            ([one] for one in in_order if not one.stands_alone), settings.shard_size
        )
        tasks = [task for task in tasks if not is_undersized(task)] + merged
        gone = {bundle.name for bundle, _ in taken}
        kept = [pair for pair in kept if pair[0].name not in gone]
    return [bundle for bundle, _ in kept], tasks


def _weight(inputs: Iterable[Weighed]) -> float:
    return sum(one.weight for one in inputs)


def _pack(inputs: list[P], settings: IndexSettings) -> tuple[list[list[P]], list[list[P]]]:
    """Group inputs into tasks: for partitions big enough to keep apart, and for the small ones, mixed."""
    apart = [[one] for one in inputs if one.stands_alone]
    others = sorted((one for one in inputs if not one.stands_alone), key=lambda one: one.partition)
    small = []
    for _, members in groupby(others, key=lambda one: one.partition):
        partition = list(members)
        if _weight(partition) >= settings.shard_size * SMALL_PARTITION:
            apart += pack_in_order(([one] for one in partition), settings.shard_size)
        else:
            small.append(partition)
    return apart, pack_in_order(small, settings.shard_size)


def pack_in_order(groups: Iterable[list[W]], most: int) -> list[list[W]]:
    """Join groups in order, into tasks that weigh at most `most` where they can."""
    tasks: list[list[W]] = []
    room = 0.0
    for group in groups:
        if not tasks or _weight(group) > room + 1e-6:
            tasks.append([])
            room = most
        tasks[-1] += group
        room -= _weight(group)
    return tasks


def merge_count(added: float, weights: list[float], most: int) -> int:
    """How many of the undersized shards with these rising weights to rebuild together with what is `added`.

    The sizes follow a binomial counter. In t rounds of equal additions, the j-th smallest shard would
    grow to about t^j / j! of them; it joins the merge once the merge is as old by that measure as it is.
    """

    def age(weight: float, level: int) -> float:
        return float((factorial(level) * weight / added) ** (1 / level))

    if len(weights) < most:
        return 0
    taken = len(weights) - most + 1
    while taken < len(weights):
        level = most + 1 - (len(weights) - taken)
        merged = added + sum(weights[:taken])
        if age(merged, level - 1) < age(weights[taken], level):
            break
        taken += 1
    return taken


def warn_of_size(windows: float, settings: IndexSettings) -> None:
    """Warn if about this many windows will take far more room than their signals do."""
    if settings.stride is None or not settings.trees:
        return
    layout = settings.layout
    signals = windows * settings.stride * 8 * (layout.point_values + (layout.time_type is not None))
    trees = windows * (min(max(settings.length * layout.point_values, 16), _COEFFICIENTS) + _WINDOW_OVERHEAD)
    if trees < max(SURPRISING_BYTES, _SURPRISING_RATIO * signals):
        return
    factor = next((factor for factor in _STRIDES if trees / factor <= signals), _STRIDES[-1])
    log.warning(
        "this will index about %s windows in about %s; stride=%d would take about %s, and window='any', "
        "which scans the signals for each query, %s",
        f"{windows:,.0f}",
        _size_text(trees + signals),
        factor * settings.stride,
        _size_text(trees / factor + signals),
        _size_text(signals),
    )


def _size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
