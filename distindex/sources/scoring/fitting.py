"""Fitting models of labels on an engine: small ones each within a task, large ones a round at a time."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from distindex.engine import Engine
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.stock import Parcel, unpack
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring.confusion import Counts, Model, fit, total

#: One task fits a model to at most this many claims, and small fits travel together until they have as many.
TASK_CLAIMS = 250_000


class Fit(NamedTuple):
    """One model for all of `groups`, started from the `cohesions` that each one's members have by overlap."""

    groups: list[Group]
    cohesions: list[np.ndarray]

    @property
    def claims(self) -> int:
        return sum(block.claims for group in self.groups for block in group.blocks)

    def first_model(self) -> Model:
        members, places = np.unique(np.concatenate([g.members for g in self.groups]), return_inverse=True)
        labels = np.unique(np.concatenate([np.asarray(group.labels) for group in self.groups]))
        cohesion = np.concatenate(self.cohesions)
        periods = np.bincount(places, ~np.isnan(cohesion))
        mean = np.bincount(places, np.nan_to_num(cohesion)) / np.maximum(periods, 1)
        return Model.first(members, labels, mean)


_Job = tuple[Model, list[tuple[Parcel, Scales]]]


def _count_here(blocks: list[tuple[Block, Scales]], model: Model) -> Counts:
    return total(model.count(*block) for block in blocks)


def _fit_alone(jobs: list[_Job]) -> list[Model]:
    """One task: some whole fits."""
    blocks = unpack(parcel for _, parcels in jobs for parcel, _ in parcels)
    return [
        fit(model, partial(_count_here, [(next(blocks), scales) for _, scales in parcels]))
        for model, parcels in jobs
    ]


def _tasks(claims: Claims, fits: Iterable[Fit]) -> Iterator[tuple[list[_Job]]]:
    jobs, size = [], 0
    for wanted in fits:
        model = wanted.first_model()
        jobs.append((model, [parcel for group in wanted.groups for parcel in claims.parcels(group)]))
        size += wanted.claims + (0 if model.matrices is None else model.matrices.size) + TASK_CLAIMS // 100
        if size >= TASK_CLAIMS:
            yield (jobs,)
            jobs, size = [], 0
    if jobs:
        yield (jobs,)


def _count_pack(model: Model, parcels: list[tuple[Parcel, Scales]]) -> Counts:
    """One task: a round for the blocks of one pack."""
    blocks = unpack(parcel for parcel, _ in parcels)
    return _count_here([(next(blocks), scales) for _, scales in parcels], model)


def _count_on(engine: Engine, claims: Claims, groups: list[Group], model: Model) -> Counts:
    return total(engine.map(_count_pack, ((model, parcels) for parcels in claims.by_pack(groups))))


def fit_models(claims: Claims, fits: list[Fit], engine: Engine) -> Iterator[Model]:
    """A model for each fit, in order."""
    for is_small, run in groupby(fits, lambda wanted: wanted.claims <= TASK_CLAIMS):
        if is_small:
            for models in engine.map(_fit_alone, _tasks(claims, run)):
                yield from models
        else:
            for wanted in run:
                yield fit(wanted.first_model(), partial(_count_on, engine, claims, wanted.groups))
