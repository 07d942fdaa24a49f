"""A run that is killed, or that overlaps another, may repeat an alert under its key and never loses one."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import distindex
from distindex.store.checksums import seal, unseal
from distindex.store.objects import Store
from tests.maintenance.faults import Crash, crashes, intercepted, stalled
from tests.watching.plant import DAY, FAULT, Plant, events

FAULTS = [("a", 3), ("b", DAY - 4), ("c", DAY + 9), ("a", 2 * DAY + 1)]


def keyed(alerts):
    return {(alert["alert"], *event) for alert, event in zip(alerts, events(alerts), strict=True)}


@pytest.mark.parametrize("killed", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_kill_at_every_step(tmp_path, killed):
    """The event at the second midnight would be found a little later by a run that had the third day."""
    plant = Plant(tmp_path, FAULTS)
    plant.signals["b"][2 * DAY - 18 : 2 * DAY + 2] += (bump := 30 * np.hanning(20))
    plant.build(0)
    for day in (1, 2):
        plant.land(day)
        plant.index.refresh()
    versions = [distindex.open(plant.uri, version=number, engine="local") for number in (1, 2, 3)]
    patterns = {"fault": (FAULT, 0.1), "bump": (bump, 2.8)}
    for point in count():
        delivered, state = set(), tmp_path / f"state-{point}"

        def run(index, state=state, delivered=delivered):
            distindex.watch(index, state, patterns=patterns, deliver=lambda new: delivered.update(keyed(new)))

        for index in versions[: killed - 1]:
            run(index)
        was_killed = crashes(str(state), point, lambda: run(versions[killed - 1]))
        run(versions[2])
        assert sorted(event[2:] for event in delivered if event[1] == "fault") == sorted(FAULTS)
        assert [event[2] for event in delivered if event[1] == "bump" and event[3] > DAY + 20] == ["b"]
        assert distindex.watch(versions[2], state, patterns=patterns).status == "no new data"
        assert len(list(state.glob("tables/*"))) == versions[2].info()["shards"] + 2
        if not was_killed:
            break
    assert point > 12


def test_without_deliver_a_kill_before_the_last_commit_loses_nothing(tmp_path):
    plant = Plant(tmp_path, FAULTS).build(0, 1, 2)
    steps = []
    with intercepted(plant.state, lambda *step: steps.append(step)):
        expected = keyed(plant.watch())
    assert steps[-1] == ("after", "create", "versions/0000000002.json")
    for point in range(
        sum(moment == "before" or what not in ("read", "list") for moment, what, _ in steps) - 1
    ):
        shutil.rmtree(plant.state, ignore_errors=True)
        assert crashes(plant.state, point, plant.watch)
        assert keyed(plant.watch()) == expected


def test_a_failed_delivery_is_repeated_once_on_any_store(tmp_path, root):
    plant = Plant(tmp_path / "plant", FAULTS).build(0)
    plant.state = f"{root}/state"

    def fail(_):
        raise Crash

    for day in (0, 1):
        with pytest.raises(Crash):
            plant.night(day, deliver=fail)
    alerts = plant.night(2)
    assert ([event[1:] for event in events(alerts)], alerts.repeated) == (FAULTS, 3)
    assert plant.watch().status == "no new data"


def test_alerts_are_returned_even_if_they_cannot_be_marked_as_reported(tmp_path, caplog):
    plant = Plant(tmp_path, FAULTS).build(0)

    def refuse(moment, operation, key):
        if operation == "create" and key.endswith("2.json"):
            raise distindex.StoreError("refused")

    with intercepted(plant.state, refuse):
        first = plant.watch()
    assert "may repeat" in caplog.text
    assert keyed(plant.watch()) == keyed(first) != set()


@pytest.mark.slow
@pytest.mark.parametrize("rival_has_more", [False, True])
def test_a_rival_that_runs_at_any_step(tmp_path, rival_has_more):
    plant = Plant(tmp_path, FAULTS).build(0)
    for day in (1, 2):
        plant.land(day)
        plant.index.refresh()
    first, second, third = (distindex.open(plant.uri, version=n, engine="local") for n in (1, 2, 3))
    patterns = {"fault": (FAULT, 0.1)}
    for point in count():
        state, found, steps = str(tmp_path / f"state-{point}"), [], count()
        found += distindex.watch(first, state, patterns=patterns)

        def hook(*_, point=point, state=state, found=found, steps=steps):
            if next(steps) == point:
                found += distindex.watch(third if rival_has_more else second, state, patterns=patterns)

        with intercepted(state, hook):
            alerts = distindex.watch(second, state, patterns=patterns)
        found += [*alerts, *distindex.watch(third, state, patterns=patterns)]
        assert sorted(event[2:] for event in keyed(found)) == sorted(FAULTS)
        if next(steps) <= point:
            break
    assert point > 20


def test_the_loser_of_a_race_reports_nothing_twice(tmp_path, root):
    plant = Plant(tmp_path / "plant", FAULTS).build(0, 1, 2)
    plant.state = f"{root}/state"
    found = []
    with stalled(plant.state, "before create versions/0*1.json", lambda: found.extend(plant.watch())):
        assert plant.watch().status == "no new data"
    assert len(found) == len(FAULTS)
    assert len(Store(plant.state).list("tables")) == plant.index.info()["shards"] + 2


def test_runs_on_threads(tmp_path):
    plant = Plant(tmp_path, FAULTS).build(0, 1, 2)
    with ThreadPoolExecutor(4) as threads:
        found = set().union(*threads.map(lambda _: keyed(plant.watch()), range(4)))
    assert sorted(event[2:] for event in found) == sorted(FAULTS)
    assert plant.watch().status == "no new data"


def test_damage_to_any_object_that_is_read_is_an_error(tmp_path):
    plant = Plant(tmp_path, FAULTS).build(0, 1)
    with pytest.raises(ZeroDivisionError):
        plant.watch(deliver=lambda _: 1 / 0)
    plant.index.rebuild()
    files = sorted(path for path in Path(plant.state).rglob("*") if path.is_file())
    assert len(files) > 4
    for path in files:
        whole = path.read_bytes()
        path.write_bytes(whole[:40] + bytes([whole[40] ^ 1]) + whole[41:])
        with pytest.raises(distindex.CorruptError, match=path.name):
            plant.watch()
        if path.suffix == ".arrow":
            path.unlink()
            with pytest.raises(distindex.CorruptError, match=f"{path.name} is missing"):
                plant.watch()
        path.write_bytes(whole)
    assert len(plant.watch()) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "upgrade distindex"),
        ({"kind": "sources"}, "holds 'sources', not 'watch'"),
        ({"outbox": [["../other.arrow", "0"]]}, "not its own"),
        ({"searches": None}, "damaged"),
    ],
)
def test_a_state_of_another_kind_or_format_is_refused(tmp_path, change, message):
    plant = Plant(tmp_path).build(0)
    plant.watch()
    root = Path(plant.state, "versions/0000000001.json")
    root.write_bytes(seal(unseal(root.read_bytes(), "") | change))
    with pytest.raises(distindex.DistindexError, match=message):
        plant.watch()
