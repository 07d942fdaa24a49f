"""Random histories of indexes that data streams into, each change perhaps overtaken by another writer's.

A *change* is a pair of functions: one makes it to an index, and the other to the model. If a rival commits
just before a writer does, the model takes the rival's change first.
"""

import itertools
import shutil
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

import distindex
from distindex.errors import ExpiredError
from distindex.store.objects import Store
from tests import naive
from tests.changes.test_erase import unpacked
from tests.maintenance.faults import most_copies, rivalled
from tests.maintenance.lake import NOW
from tests.signals.lakes import assert_matches, signals_of, true_matches, write

WINDOW = 16
DAY = 4000
SEEDS = st.integers(0, 1 << 30)


class Change(NamedTuple):
    make: Callable  # of an index
    model: Callable = lambda state: state


class Rivalry(RuleBasedStateMachine):
    """What both machines share. For each name in `CHANGES`, a method returns a `Change`."""

    CHANGES = ("append", "delete", "erase", "compact", "rebuild", "restore", "vacuum")

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.uri = str(self.folder / "index")
        self.states = {}  # by version
        self.steps = itertools.count()

    def teardown(self):
        shutil.rmtree(self.folder)

    def generator(self, seed):
        """Hypothesis repeats seeds, and no two steps may make the same values."""
        return np.random.default_rng([seed, next(self.steps)])

    def open(self):
        return distindex.open(self.uri, engine="local")

    @property
    def state(self):
        return self.states[max(self.states)]

    def apply(self, name, rng, rival=None, times=0):
        change = getattr(self, name)(rng)
        index = self.open()

        def overtake():
            if self.open().version == max(self.states):  # or else the change has made its commit
                self.apply(rival, rng)

        racing = rivalled(self.uri, overtake, times) if rival else nullcontext({})
        with racing as written:
            change.make(index)
        self.states[self.open().version] = self.settled(change.model)
        # An append may touch a bundle and leave its content as it was, but not the same one twice,
        # unless what it added is deleted.
        assert times < 2 or name in ("delete", "erase") or most_copies(written) <= times
        if name == "erase":
            self.assert_nothing_else_is_stored()

    def settled(self, model):
        return model(self.state)

    @rule(seed=SEEDS)
    def change(self, seed):
        rng = self.generator(seed)
        self.apply(rng.choice(self.CHANGES), rng)

    @rule(seed=SEEDS)
    def change_and_lose_to_a_rival(self, seed):
        rng = self.generator(seed)
        self.apply(rng.choice(self.CHANGES), rng, rng.choice(self.CHANGES), 1)

    @rule(seed=SEEDS)
    def change_beside_an_appender(self, seed):
        rng = self.generator(seed)
        self.apply(rng.choice(self.CHANGES), rng, "append", 2)

    def compact(self, rng):
        share = rng.choice([0, 0.5])
        return Change(lambda index: index.compact(share=share))

    def rebuild(self, rng):
        return Change(lambda index: index.rebuild())

    def vacuum(self, rng):
        return Change(lambda index: index.vacuum(**NOW))

    def restore(self, rng):
        version = int(rng.choice(sorted(self.states)[-5:]))
        restored = []

        def make(index):
            try:
                restored.append(index.restore(version))
            except ExpiredError:
                assert index.history()[version - 1].expired

        return Change(make, lambda state: self.states[version] if restored else state)

    def erase(self, rng):
        return self.delete(rng, "erase")

    def assert_nothing_else_is_stored(self):
        store = Store(self.uri)
        stored = [unpacked(info.key, store.read(info.key)) for info in store.list("shards")]
        words = [np.frombuffer(data[at:][: (len(data) - at) // 8 * 8]) for data in stored for at in range(8)]
        assert not np.isin(self.dead_values(), np.concatenate(words)).any()


class Rows(NamedTuple):
    series: dict  # by number
    keys: frozenset


class Numbered(Rivalry):
    """An array in memory, whose rows are named by position."""

    @initialize(rows=st.sampled_from([3, 200]), shard_size=st.sampled_from([20, 5000]))
    def build(self, rows, shard_size):
        self.given = dict(enumerate(naive.walks(rows, WINDOW)))  # every number so far
        distindex.build(naive.walks(rows, WINDOW), self.uri, shard_size=shard_size, engine="local")
        self.states[1] = Rows(dict(self.given), frozenset())

    def append(self, rng):
        series = rng.standard_normal((rng.choice([1, 2, 50]), WINDOW))
        key = rng.choice([None, None, "monday", "tuesday"])

        def model(state):
            if key in state.keys:
                return state
            new = dict(enumerate(series, len(self.given)))
            self.given |= new
            return Rows(state.series | new, state.keys | {key} - {None})

        return Change(lambda index: index.append(series, key=key), model)

    def delete(self, rng, how="delete"):
        first = int(rng.integers(len(self.given)))
        gone = range(first, first + int(rng.choice([1, 60])))

        def model(state):
            return state._replace(series={n: one for n, one in state.series.items() if n not in gone})

        return Change(lambda index: getattr(index, how)(f"id >= {gone.start} and id < {gone.stop}"), model)

    def dead_values(self):
        return np.ravel([values for number, values in self.given.items() if number not in self.state.series])

    @invariant()
    def each_number_names_the_series_that_it_was_given_to(self):
        index, series = self.open(), self.state.series
        assert len(index) == len(series)
        if series:
            query = naive.walks(1, WINDOW, seed=9)[0]
            values = np.array(list(series.values()))
            naive.assert_knn(index.knn(query, len(series)), values, query, len(series), ids=list(series))


READING = np.dtype([("id", "i8"), ("time", "i8"), ("value", "f8"), ("day", "i8")])
#: This sensor has one reading, which is filed under the wrong day, so that the days' times overlap.
STRAY = 9


class Readings(NamedTuple):
    files: dict  # the readings that are not deleted, by the path and the edition of their file
    appended: np.ndarray
    listing: frozenset  # the source's files as the index records them


class Signals(Rivalry):
    """Sensors with times, in files of days or in memory, which grow by a few readings or by many."""

    CHANGES = (*Rivalry.CHANGES, "append", "delete", "refresh", "refresh")

    @initialize(seed=SEEDS)
    def build(self, seed):
        rng = self.rng = self.generator(seed)
        self.kind = rng.choice(["days", "days", "days", "folder", "memory"])
        self.options = {
            "window": [WINDOW, WINDOW, "any"][rng.integers(3)],
            "stride": int(rng.choice([1, 1, 3])),
            "max_gap": [None, None, 50][rng.integers(3)],
            "fill": [None, None, "linear"][rng.integers(3)],
        }
        self.options["shard_size"] = int(rng.choice([150, 1500, 1500, 1500])) // self.options["stride"]
        self.lake, self.files, self.editions = self.folder / "lake", {}, 0
        self.all, self.today = np.empty(0, READING), 0
        first = self.readings(rng, 0, 600, (0, 1))
        if self.kind != "memory":
            self.write(first)
        self.built(self.table(first) if self.kind == "memory" else self.lake, self.uri)
        self.states[1] = Readings(dict(self.files), first[: len(first) * (not self.files)], self.listing())
        self.nights(seed)

    def built(self, data, uri):
        return distindex.build(
            data, uri, id="id", time="time", values="value", engine="local", **self.options
        )

    def listing(self):
        return frozenset(self.open()._manifest.source.files)

    def table(self, readings, with_day=False):
        columns = {name: readings[name].copy() for name in READING.names[: 3 + with_day]}
        return pa.table(columns | {"value": pa.array(columns["value"], from_pandas=True)})

    def readings(self, rng, day, points, sensors, is_late=False):
        """New readings at even times after the day's last or, if they are late, at odd times before it."""
        taken = self.all["time"][self.all["time"] // DAY == day]
        last = taken.max(initial=day * DAY)
        free = np.arange(day * DAY + 1, last, 2) if is_late else np.arange(last + 2, (day + 1) * DAY, 2)
        times = np.setdiff1d(free, taken)[:points]
        if not len(times):
            self.today += 1
            return self.readings(rng, self.today, points, sensors)
        new = np.zeros(len(times) * len(sensors), READING)
        new["id"], new["time"], new["day"] = np.tile(sensors, len(times)), times.repeat(len(sensors)), day
        return self.valued(rng, new)

    def valued(self, rng, readings):
        new = readings.copy()
        new["value"] = np.where(rng.random(len(new)) < 0.01, np.nan, rng.standard_normal(len(new)))
        self.all = np.append(self.all, new)
        return new

    def some_readings(self, rng):
        self.today += rng.random() < 0.4
        day = self.today if rng.random() < 0.85 else int(rng.integers(self.today + 1))
        if self.today > day and rng.random() < 0.3 and STRAY not in self.all["id"]:
            return self.valued(rng, np.array([(STRAY, day * DAY + 3, 0, self.today)], READING))
        sensors = [(0, 1), (0, 1), (0, 1, 2), (1,), (2,)][rng.integers(5)]
        return self.readings(rng, day, rng.choice([1, 5, 50, 50, 400]), sensors, rng.random() < 0.15)

    def write(self, readings, path=None):
        self.editions += 1
        folder = f"day={readings['day'][0]}/" if self.kind == "days" else ""
        path = path or f"{folder}{self.editions:03}.parquet"
        write(self.lake / path, self.table(readings))
        self.files = {key: one for key, one in self.files.items() if key[0] != path}
        self.files[path, self.editions] = readings

    @rule(seed=SEEDS)
    def nights(self, seed):
        """Some small days arrive, and then the oldest may be dropped."""
        rng = self.generator(seed)
        for _ in range(rng.choice([1, 3, 3, 3, 5])):
            self.today += 1
            if self.kind == "memory":
                self.apply("append", rng)
            else:
                self.write(self.readings(rng, self.today, 50, (0, 1)))
                self.apply("refresh", rng)
        if rng.random() < 0.6:
            self.apply("delete_the_oldest_day", rng)

    @rule(seed=SEEDS)
    def change_the_source(self, seed):
        if not self.files:
            return
        rng = self.generator(seed)
        key = list(self.files)[rng.integers(len(self.files))]
        how = rng.choice(["add", "add", "rewrite", "remove"])
        if how == "rewrite":
            self.write(self.valued(rng, self.files[key]), key[0])
        elif how == "remove" and len(self.files) > 1:
            (self.lake / key[0]).unlink()
            del self.files[key]
        else:
            self.write(self.some_readings(rng))

    def refreshed(self, state):
        return state._replace(files={key: state.files.get(key, one) for key, one in self.files.items()})

    def settled(self, model):
        """Any change may have to refresh the index, if it needs files that are not as they were."""
        listing = self.listing()
        state = self.state if listing == self.state.listing else self.refreshed(self.state)
        return model(state)._replace(listing=listing)

    def refresh(self, rng):
        return self.append(rng) if self.kind == "memory" else Change(distindex.Index.refresh, self.refreshed)

    def append(self, rng):
        new = self.some_readings(rng)
        return Change(
            lambda index: index.append(self.table(new, self.kind == "days")),
            lambda state: state._replace(appended=np.append(state.appended, new)),
        )

    def delete_the_oldest_day(self, rng):
        if self.kind != "days":
            return self.delete(rng)
        return self.removal(rng.choice(["delete", "erase"]), {"day": int(self.live["day"].min(initial=99))})

    def delete(self, rng, how="delete"):
        sensor, day = int(rng.choice([0, 1, 2, STRAY])), int(rng.integers(self.today + 1))
        choices = [{"id": sensor}, {"day": day}, {"id": sensor, "day": day}]
        return self.removal(how, choices[rng.integers(3) if self.kind == "days" else 0])

    def removal(self, how, wanted):
        def left(readings):
            return readings[~np.all([readings[name] == value for name, value in wanted.items()], axis=0)]

        def model(state):
            files = {key: left(one) for key, one in state.files.items()}
            return state._replace(files=files, appended=left(state.appended))

        where = [(name, "=", value) for name, value in wanted.items()]
        return Change(lambda index: getattr(index, how)(where), model)

    @property
    def live(self):
        return np.concatenate([*self.state.files.values(), self.state.appended])

    def dead_values(self):
        return np.setdiff1d(self.all["value"], self.live["value"])

    @invariant()
    def the_index_is_a_fresh_build_of_what_is_live(self):
        index, live = self.open(), self.live
        queries = [self.rng.standard_normal(length) for length in (WINDOW, 3, 40)]
        if STRAY not in live["id"] or self.kind != "days":
            signals = signals_of(self.table(live), **self.options)
            assert_matches(index.within(queries[0], 1e9), true_matches(signals, queries[0], **self.options))
        if not len(index):  # which no build can be
            return
        for day in np.unique(live["day"]):
            folder = f"day={day}/" if self.kind == "days" else ""
            write(self.folder / f"fresh/lake/{folder}{day}.parquet", self.table(live[live["day"] == day]))
        fresh = self.built(self.folder / "fresh/lake", self.folder / "fresh/index")
        assert (len(index), index.info()["series"]) == (len(fresh), fresh.info()["series"])
        for query in queries:
            found, expected = (rows_of(one.within(query, 1e9)) for one in (index, fresh))
            assert found.drop_columns("distance") == expected.drop_columns("distance")
            np.testing.assert_allclose(found["distance"], expected["distance"], atol=1e-9)
        index.verify()
        shutil.rmtree(self.folder / "fresh")


def rows_of(matches):
    return matches.to_arrow().sort_by([("id", "ascending"), ("start_time", "ascending")])


@pytest.mark.parametrize("machine", [Numbered, Signals])
@pytest.mark.parametrize("examples", [6, pytest.param(20, marks=pytest.mark.slow)])
def test_any_history_with_rivals_agrees_with_the_model(machine, examples):
    # A smaller seed is no simpler history, so nothing is shrunk.
    chosen = settings(max_examples=examples, stateful_step_count=15, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=chosen)
