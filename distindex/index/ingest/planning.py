"""Plan a build: choose the existing bundles to keep, and pack the other inputs into tasks.

A bundle is kept if the source still has all of its inputs. The remaining inputs are packed into tasks of
about `shard_size`, with each large partition apart from the others, so that a change to one partition
rebuilds only its own shards. Small additions would leave many small shards, so those are merged on a binomial
schedule, as in a log-structured merge tree.

A *planner*, in `partitions` or `signals`, cuts the source into inputs. Its `pools` are lists of them that no
bundle mixes, and `existing` has the bundles that may be kept. `readers` runs any shuffle that some tasks
need, and returns the function that reads each one's series. `joined` is what the manifest is to record.
"""

import logging
import secrets
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, groupby
from math import factorial
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.engine.shuffle import batched
from distindex.index.format.catalog import Catalog, Folders, by_bundle, committable
from distindex.index.format.entries import Bundle, Deletion, IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import Parts
from distindex.index.ingest.shuffling import Scratch
from distindex.locks import cached_property
from distindex.store.objects import Store
from distindex.tables import Dataset, SeriesBlock

log = logging.getLogger(__name__)

T = TypeVar("T")
C = TypeVar("C")

#: Under this share of `shard_size`, a partition is packed with others.
SMALL_PARTITION = 1 / 4
#: Under this share, a shard that a fresh build would not have made is undersized.
UNDERSIZED = 1 / 2
#: A refresh merges undersized shards only when there would be more than this many. An index that has no
#: other shard keeps one fewer: each extra one slows its queries most, and it is cheap to rewrite.
MOST_UNDERSIZED = 3
#: The newest appends are kept apart, for an appender to go on merging, while together they are at most this
#: share of a shard and of the index.
SMALL_TIERS = 1 / 4
#: Warn of a build whose trees take at least this many bytes, and this many times as many as its signals.
SURPRISING_BYTES = 500e6
_SURPRISING_RATIO = 2
#: A window is stored as up to this many one-byte coefficients, and this many other bytes.
_COEFFICIENTS = 64
_WINDOW_OVERHEAD = 33
_STRIDES = (2, 4, 8, 16)
#: More folders than this are listed by a task, and a hundred times as many by sixteen for each run.
MANY_FOLDERS = 16


@dataclass(frozen=True)
class PlanInput:
    """An input as the plan sees it: the smallest piece of a source that a task can read."""

    digest: str  # a hash of everything that determines what is built from it
    weight: float  # the expected number of series or windows
    partition: str  # the inputs of one are packed together, and apart from others if they are large enough
    rank: str  # its sort key in the partition: a merge puts neighbours into one bundle
    stands_alone: bool  # whether it needs a task to itself


P = TypeVar("P", bound=PlanInput)


class BundleContent(NamedTuple):
    """The series that go into one bundle."""

    block: SeriesBlock
    parts: Parts | None = None  # if the block's series are parts of signals
    short: int = 0  # how many signals begin in this bundle and are shorter than the window


#: A picklable function that a build task calls to read its series.
ReadContent = Callable[[], BundleContent]


@dataclass(frozen=True)
class TaskRunner:
    """Runs the tasks of one operation that write to an index's store, under a progress bar."""

    store: Store
    engine: Engine
    progress: bool | None
    #: The first half of the names of the folders that `once` keeps, so that one listing finds them.
    prefix: str = field(default_factory=lambda: secrets.token_hex(8))
    _results: dict[Hashable, Any] = field(default_factory=dict)

    def run(
        self,
        function: Callable[..., T],
        calls: Iterable[tuple[Any, ...]],
        label: str,
        unit: str = "shard",
        count: int | None = None,
        ended: Callable[[], None] = lambda: None,
    ) -> list[T]:
        """Return ``function(*call)`` for each call. If this raises, no task is still writing.

        With their `count`, the calls are made only as the engine asks for them. `ended` follows each result.
        """
        if count is None:
            calls = list(calls)
            count = len(calls)
        found = []
        with closing(self.engine.map(function, calls)) as results:
            for result in track(results, total=count, label=label, unit=unit, progress=self.progress):
                found.append(result)
                ended()
        return found

    def folders(self, needed: Collection[str]) -> Folders:
        """Return `Catalog.folders`, from tasks if the listing is long and has to be parsed."""
        if self.store.is_local or self.engine.name == "local" or len(needed) <= MANY_FOLDERS:
            return Catalog(self.store).folders(needed)
        digits = len(needed) > 100 * MANY_FOLDERS
        stems = {name[: name.index("-") + 1 + digits] for name in needed}
        listings = self.engine.map(_folders_from, [(self.store, stem) for stem in stems])
        found = {name: objects for listing in listings for name, objects in listing.items()}
        one = min(needed)  # only this process can tell that it sees the same store as the tasks
        return found if one in Catalog(self.store).folders([one]) else {}

    def once(
        self,
        base: Manifest,
        calls: Mapping[Hashable, C],
        make: Callable[[list[C]], Iterable[T]],
        folder: Callable[[T], Any] = lambda result: result,
    ) -> list[T]:
        """Return a result for each call, and have `make` compute only those that no earlier attempt did.

        A call's key names all that its result depends on. `folder` returns the entry of what it wrote, or
        None. If a vacuum up to `base` has condemned or deleted that, the call is made again.
        """
        results = self._results
        written = {key: one for key in calls if key in results and (one := folder(results[key]))}
        folders = Catalog(self.store).folders(one.name for one in written.values())
        whole = {one.name for one in committable(written.values(), base.condemned, folders)}
        lost = {key for key, one in written.items() if one.name not in whole}
        if missing := [key for key in calls if key in lost or key not in results]:
            results.update(zip(missing, make([calls[key] for key in missing]), strict=True))
        return [results[key] for key in calls]


def _folders_from(store: Store, stem: str) -> Folders:
    return by_bundle(store.list("shards", stem))


@dataclass
class BuildContext:
    """What a planner works with during one attempt at a build. Closing it deletes the spilled readings."""

    runner: TaskRunner
    dataset: Dataset
    settings: IndexSettings
    deleted: Mapping[str, Deletion] = field(default_factory=dict)  # by the name of the bundle

    @cached_property
    def scratch(self) -> Scratch:
        return Scratch(self.runner.store)

    def close(self) -> None:
        self.scratch.clear()


def plan_pools(
    pools: list[list[P]],
    existing: list[Bundle],
    uncommitted: set[str],
    settings: IndexSettings,
    elsewhere: Collection[str] = (),
) -> tuple[list[Bundle], list[list[P]]]:
    """Plan each pool, and return the bundles to keep and the inputs of each build task.

    `uncommitted` names the bundles that an earlier attempt finished. A task that made one is not run again.
    """
    # `plan` prefers the committed bundles to a finished merge of them, so look for that by its inputs.
    ready = {frozenset(bundle.inputs): bundle for bundle in existing if bundle.name in uncommitted}
    kept = []
    tasks = []
    for inputs in pools:
        staying, planned = plan(inputs, existing, settings, elsewhere)
        kept += staying
        for task in planned:
            if bundle := ready.get(_digests(task)):
                kept.append(bundle)
            else:
                tasks.append(task)
    return kept, tasks


def plan(
    inputs: list[P], existing: list[Bundle], settings: IndexSettings, elsewhere: Collection[str] = ()
) -> tuple[list[Bundle], list[list[P]]]:
    """Return the existing bundles to keep, and the tasks that build all other inputs.

    Where two bundles share an input, the earlier is kept. If the tasks would leave too many undersized
    shards, the smallest existing ones are dropped and built again together with the new data. If the inputs
    are not all the source's, `elsewhere` names the partitions of the others.
    """
    unbuilt = {one.digest: one for one in inputs}
    kept: list[tuple[Bundle, list[P]]] = []
    for bundle in existing:
        if all(digest in unbuilt for digest in bundle.inputs):
            kept.append((bundle, [unbuilt.pop(digest) for digest in bundle.inputs]))
    tasks = list(chain(*_pack(list(unbuilt.values()), settings)))
    is_undersized = undersized_test(inputs, settings, elsewhere)
    new = [task for task in tasks if is_undersized(task)]
    old = sorted((pair for pair in kept if is_undersized(pair[1])), key=lambda pair: _weight(pair[1]))
    all_are_undersized = not elsewhere and len(new) + len(old) == len(tasks) + len(kept)
    most = MOST_UNDERSIZED - 1 if all_are_undersized else MOST_UNDERSIZED
    if new and len(new) + len(old) > most:
        added = sum(map(_weight, new))
        weights = [_weight(task) for _, task in old]
        taken = old[: merge_count(added, weights, most)]
        merging = chain(*new, *(task for _, task in taken))
        in_order = sorted(merging, key=lambda one: (one.partition, one.rank))
        alone = [[one] for one in in_order if one.stands_alone]
        merged = alone + pack_in_order([one for one in in_order if not one.stands_alone], settings)
        tasks = [task for task in tasks if not is_undersized(task)] + merged
        gone = {bundle.name for bundle, _ in taken}
        kept = [pair for pair in kept if pair[0].name not in gone]
    return [bundle for bundle, _ in kept], tasks


def undersized_test(
    inputs: list[P], settings: IndexSettings, elsewhere: Collection[str]
) -> Callable[[list[P]], bool]:
    """Return a function that tells whether some of these inputs would make an undersized shard."""
    whole = [one for one in inputs if one.partition not in elsewhere]
    as_fresh = {_digests(task) for task in _pack(whole, settings)[0]}
    return lambda task: _weight(task) < settings.shard_size * UNDERSIZED and _digests(task) not in as_fresh


def _digests(inputs: Iterable[PlanInput]) -> frozenset[str]:
    return frozenset(one.digest for one in inputs)


def _weight(inputs: Iterable[PlanInput]) -> float:
    return sum(one.weight for one in inputs)


def _pack(inputs: list[P], settings: IndexSettings) -> tuple[list[list[P]], list[list[P]]]:
    """Pack inputs into tasks. Return those of the large partitions, and those that mix small ones."""
    apart = [[one] for one in inputs if one.stands_alone]
    others = sorted((one for one in inputs if not one.stands_alone), key=lambda one: one.partition)
    small = []
    for _, members in groupby(others, key=lambda one: one.partition):
        partition = list(members)
        if _weight(partition) >= settings.shard_size * SMALL_PARTITION:
            apart += pack_in_order(partition, settings)
        else:
            small.append(partition)
    return apart, [list(chain(*some)) for some in pack_in_order(small, settings, _weight)]


def pack_in_order(
    items: Iterable[T], settings: IndexSettings, weigh: Callable[[T], float] = attrgetter("weight")
) -> list[list[T]]:
    """Cut `items` into runs that weigh at most `shard_size`, or that are one heavier item."""
    return list(batched(items, weigh, settings.shard_size + 1e-6))  # weights are rounded quotients


def merge_count(added: float, weights: list[float], most: int) -> int:
    """Return how many of the smallest undersized shards to merge with new data of weight `added`.

    `weights` are those shards', in rising order, and at most `most` shards may be left. The sizes follow a
    binomial counter: after t equal additions, the j-th smallest shard holds about t^j / j! of them. Solving
    for t gives a shard's age, and a shard joins the merge once the merge is as old as it is.
    """

    unit = added or 1  # an addition has no weight if all its rows are deleted or bad

    def age(weight: float, level: int) -> float:
        return float((factorial(level) * weight / unit) ** (1 / level))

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
    """Warn if indexing about this many windows will take far more space than the signals themselves."""
    if settings.stride is None or not settings.trees:
        return
    layout = settings.layout
    signals = windows * settings.stride * 8 * (layout.point_values + (layout.time_type is not None))
    trees = windows * (min(max(settings.length * layout.point_values, 16), _COEFFICIENTS) + _WINDOW_OVERHEAD)
    if trees < max(SURPRISING_BYTES, _SURPRISING_RATIO * signals):
        return
    factor = next((factor for factor in _STRIDES if trees / factor <= signals), _STRIDES[-1])
    log.warning(
        "this will index about %s windows in about %s; stride=%d would take about %s, and tree=False, "
        "which is about as fast for exact answers, %s",
        f"{windows:,.0f}",
        _size_text(trees + signals),
        factor * settings.stride,
        _size_text(trees / factor + signals),
        _size_text(signals),
    )


def _size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
