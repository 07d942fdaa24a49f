"""Packing inputs into build tasks, beside the bundles that can stay."""

from collections.abc import Iterable
from itertools import chain, groupby
from math import factorial
from typing import Protocol, TypeVar

from distindex.index.format.entries import Bundle, Settings

#: Under this share of `shard_size`, a partition is packed with others.
SMALL_PARTITION = 1 / 4
#: Under this share, a shard that a fresh build would not have made is undersized.
UNDERSIZED = 1 / 2
#: A refresh merges undersized shards only when there would be more than this many. An index that has no
#: other shard keeps one fewer: each extra one slows its queries most, and it is cheap to rewrite.
MOST_UNDERSIZED = 3


class Weighed(Protocol):
    @property
    def weight(self) -> float:
        """The series or windows expected."""


class Plannable(Weighed, Protocol):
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


P = TypeVar("P", bound=Plannable)
W = TypeVar("W", bound=Weighed)


def _weight(inputs: Iterable[Weighed]) -> float:
    return sum(one.weight for one in inputs)


def filled(groups: Iterable[list[W]], most: int) -> list[list[W]]:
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


def _pack(inputs: list[P], settings: Settings) -> tuple[list[list[P]], list[list[P]]]:
    """Group inputs into tasks: for partitions big enough to keep apart, and for the small ones, mixed."""
    apart = [[one] for one in inputs if one.stands_alone]
    others = sorted((one for one in inputs if not one.stands_alone), key=lambda one: one.partition)
    small = []
    for _, members in groupby(others, key=lambda one: one.partition):
        partition = list(members)
        if _weight(partition) >= settings.shard_size * SMALL_PARTITION:
            apart += filled(([one] for one in partition), settings.shard_size)
        else:
            small.append(partition)
    return apart, filled(small, settings.shard_size)


def merged_count(added: float, weights: list[float], most: int) -> int:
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


def plan(inputs: list[P], existing: list[Bundle], settings: Settings) -> tuple[list[Bundle], list[list[P]]]:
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
        taken = old[: merged_count(added, weights, most)]
        mingled = chain(*new, *(task for _, task in taken))
        in_order = sorted(mingled, key=lambda one: one.order)
        alone = [[one] for one in in_order if one.stands_alone]
        merged = alone + filled(([one] for one in in_order if not one.stands_alone), settings.shard_size)
        tasks = [task for task in tasks if not is_undersized(task)] + merged
        gone = {bundle.name for bundle, _ in taken}
        kept = [pair for pair in kept if pair[0].name not in gone]
    return [bundle for bundle, _ in kept], tasks
