"""Random histories of a source and its index, against a model made of dictionaries."""

import tempfile
from datetime import timedelta
from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from distindex.errors import CorruptError, ExpiredError, InputError
from distindex.store.objects import Store
from tests.maintenance.faults import crashes
from tests.maintenance.lake import LAYOUTS, NOW, Lake, assert_holds, assert_tidy


class Changes(NamedTuple):
    appended: dict
    deleted: frozenset  # every write makes new ids, so a deleted one never comes back


class History(RuleBasedStateMachine):
    @initialize(layout=st.sampled_from(LAYOUTS), shard_size=st.sampled_from([8, 60, 5000]))
    def build(self, layout, shard_size):
        self.lake = Lake(self.folder.name, layout, days=2, rows=4)
        self.index = self.lake.build(shard_size=shard_size * (10 if "windows" in layout else 1))
        self.versions = [("build", self.lake.series)]
        self.oldest = 1
        self.changes = [Changes({}, frozenset())]  # by version
        self.reader = self.lake.open()
        self.broken = set()  # files in the source that cannot be read
        self.set_aside = [set()]  # by version
        self.spoiled = set()  # versions that had a shard which was then damaged

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()

    def teardown(self):
        self.folder.cleanup()

    @rule(day=st.integers(0, 7), rows=st.integers(1, 12), refresh=st.booleans())
    def add_or_change(self, day, rows, refresh):
        self.lake.write(day, rows)
        if refresh:
            self.refresh()

    @rule(which=st.integers(0, 7))
    def remove(self, which):
        if self.lake.days:
            self.lake.remove(list(self.lake.days)[which % len(self.lake.days)])

    def _refreshed(self):
        if self._is_behind():
            self._committed("refresh", self.lake.series, self.broken)

    def _is_behind(self):
        return self.lake.series.keys() != self.versions[-1][1].keys() or self.broken != self.set_aside[-1]

    def _shown(self, version=0):
        """The series of a version, by default the latest."""
        appended, deleted = self.changes[version - 1]
        held = self.versions[version - 1][1] | appended
        return {name: values for name, values in held.items() if name not in deleted}

    def _changed(self, operation, changes=None):
        self._committed(operation, self.versions[-1][1], self.set_aside[-1], changes)

    def _can_change(self):
        """Signals in parts are built again from the source, which must then be as the index knows it."""
        if self.lake.layout == "long windows" and self.lake.days:
            self.refresh()
        return bool(self.lake.days)

    @rule(rows=st.integers(1, 6), point=st.integers(0, 30))
    def append(self, rows, point):
        if self._can_change():
            table, series = self.lake.loose(rows)
            key = str(min(series))
            crashes(self.lake.uri, point, lambda: self.lake.open().append(table, key=key))
            self._changed("append", self.changes[-1]._replace(appended=self.changes[-1].appended | series))
            assert self.index.append(table, key=key).version == len(self.versions)

    def _delete(self, first, step):
        names = sorted(self._shown())[first::step]
        if names:
            self._changed("delete", self.changes[-1]._replace(deleted=self.changes[-1].deleted | set(names)))
        return [("id", "in", [-1, *names])]

    @rule(first=st.integers(0, 6), step=st.integers(1, 5), point=st.integers(0, 20))
    def delete(self, first, step, point):
        if self._can_change():
            where = self._delete(first, step)
            crashes(self.lake.uri, point, lambda: self.lake.open().delete(where))
            assert self.index.delete(where).version == len(self.versions)

    @rule(share=st.sampled_from([0, 0.5]))
    def compact(self, share):
        if self._can_change() and self.index.compact(share=share).version > len(self.versions):
            self._changed("compact")
        assert share or "deleted" not in self.index.info() or not self.lake.days

    @rule()
    def rebuild(self):
        if self.lake.days and not self.broken:
            self._committed("rebuild", self.lake.series, set())
            assert self.index.rebuild().version == len(self.versions)

    @rule(first=st.integers(0, 6))
    def erase(self, first):
        if self._can_change():
            names = sorted(self._shown())[first::7]
            self.index.erase([("id", "in", [-1, *names])])
            changes = self.changes[-1]._replace(deleted=self.changes[-1].deleted | set(names))
            history = list(self.index.history())
            for version in history[len(self.versions) :]:
                assert version.operation in ("erase", "vacuum")
                self._changed(version.operation, changes)
            self.oldest = max(version.version for version in history if version.operation != "vacuum")
            assert "deleted" not in self.index.info()

    def _committed(self, operation, series, set_aside, changes=None):
        self.changes.append(changes or self.changes[-1])
        self.versions.append((operation, series))
        self.set_aside.append(set(set_aside))

    @rule(name=st.sampled_from(["day=8/0.parquet", "day=9/0.parquet"]))
    def break_or_remove_a_file(self, name):
        if name in self.broken:
            self.lake.store.delete([name])
        else:
            self.lake.store.write(name, b"PAR1 cut short")
        self.broken ^= {name}

    @rule(which=st.integers(0, 9), point=st.integers(0, 30))
    def damage_and_repair(self, which, point):
        if not self.lake.days:
            return
        self.refresh()
        manifest = self.index._manifest
        if not (bundles := [one for one in manifest.bundles if one.shards and not manifest.is_own(one)]):
            return
        harmed = bundles[which % len(bundles)]
        for version in range(self.oldest, len(self.versions) + 1):
            if harmed in self.lake.open(version=version)._manifest.bundles:
                self.spoiled.add(version)
        Store(self.lake.uri).write(harmed.key("rows.arrow"), b"harm")
        crashes(self.lake.uri, point, self.lake.open().repair)
        self._committed("repair", self.lake.series, self.broken)
        assert self.index.repair().version == len(self.versions)

    @rule()
    def reload(self):
        assert self.reader.reload() == len(self.versions)
        assert_holds(self.reader, self._shown())

    @rule()
    def refresh(self):
        if not self.lake.days:
            with pytest.raises(InputError, match=r"empty|no file"):
                self.index.refresh(on_bad="skip")
            return
        self._refreshed()
        report = self.index.refresh(on_bad="skip")
        assert (report.version, set(report.set_aside)) == (len(self.versions), self.broken)

    @rule(point=st.integers(0, 20))
    def crash_in_a_refresh(self, point):
        if self.lake.days:
            crashed = crashes(self.lake.uri, point, lambda: self.lake.open().refresh(on_bad="skip"))
            if not crashed or self.lake.open().version > len(self.versions):
                self._refreshed()

    @rule(back=st.integers(0, 5))
    def restore(self, back):
        version = max(1, len(self.versions) - back)
        if version < self.oldest:
            with pytest.raises(ExpiredError):
                self.index.restore(version)
            return
        if version in self.spoiled:
            with pytest.raises(CorruptError):
                self.index.restore(version)
            return
        self._committed(
            "restore", self.versions[version - 1][1], self.set_aside[version - 1], self.changes[version - 1]
        )
        assert self.index.restore(version) == len(self.versions)

    @rule(retain=st.booleans(), dry_run=st.booleans())
    def vacuum(self, retain, dry_run):
        current = max(n for n, (operation, _) in enumerate(self.versions, 1) if operation != "vacuum")
        expiring = [] if retain else list(range(self.oldest, current))
        report = self.index.vacuum(**NOW | {"retain": timedelta(days=retain), "dry_run": dry_run})
        assert report.expired == expiring
        if not dry_run and (expiring or report.objects):
            self._committed("vacuum", self.versions[-1][1], self.set_aside[-1])
            self.oldest += len(expiring)
        if not dry_run and not retain:
            assert_tidy(self.lake)

    @rule()
    def every_retained_version_is_whole(self):
        history = [(version.operation, version.expired) for version in self.index.history()]
        assert history == [(operation, n < self.oldest) for n, (operation, _) in enumerate(self.versions, 1)]
        for version in set(range(self.oldest, len(self.versions) + 1)) - self.spoiled:
            assert_holds(self.lake.open(version=version), self._shown(version), k=5)

    @invariant()
    def the_latest_version_is_the_models(self):
        latest = self.lake.open()
        assert latest.version == len(self.versions)
        assert set(latest.info()["set_aside"]) == self.set_aside[-1]
        assert_holds(latest, self._shown())


@pytest.mark.parametrize("examples", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_any_history_agrees_with_the_model(examples):
    run_state_machine_as_test(History, settings=settings(max_examples=examples, stateful_step_count=25))
