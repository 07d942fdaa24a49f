"""What a watch reports night by night, and what each night costs."""

import logging

import numpy as np
import pyarrow.compute as pc
import pytest

from tests.watching.plant import DAY, FAULT, Plant, events


def test_each_event_once_over_midnight_late_and_from_a_new_sensor(tmp_path, engine):
    midnight, late, new = ("a", 2 * DAY - 5), ("b", 3 * DAY - 2), ("c", DAY + 7)
    plant = Plant(tmp_path, [("a", 3), midnight, late, new]).build(0, 1, sensors="ab", engine=engine)
    first = plant.watch()
    assert first.to_arrow().column_names[:5] == ["alert", "pattern", "id", "start_time", "distance"]
    assert (events(first), first.status, first.new_points) == ([("fault", "a", 3)], "alerts", 4 * DAY)
    assert plant.watch().status == "no new data"
    assert events(plant.night(2, sensors="ab")) == [("fault", *midnight)]
    assert plant.night(4, sensors="ab").status == "quiet"
    assert events(plant.night(3, sensors="ab")) == [("fault", *late)]
    assert events(plant.night(1, sensors="c", name="1")) == [("fault", *new)]
    plant.signals["a"][DAY + 20 : DAY + 32] = FAULT
    rewritten = plant.night(1, sensors="ab")
    assert (events(rewritten), rewritten.new_points) == ([("fault", "a", DAY + 20)], DAY)
    assert "1 alert (48 new points" in repr(rewritten)


def test_an_event_that_matches_before_and_better_after_midnight_is_one(tmp_path):
    plant, bump = Plant(tmp_path, sensors="a"), 30 * np.hanning(20)
    plant.signals["a"][DAY - 18 : DAY + 2] += bump
    patterns = {"bump": (bump, 3.0)}
    assert events(plant.build(0).watch(patterns=patterns)) == [("bump", "a", DAY - 20)]
    assert plant.night(1, patterns=patterns).status == "quiet"
    assert plant.index.knn(bump, 1).to_pandas()["start"][0] == DAY - 18


def test_upkeep_is_no_new_data(tmp_path):
    plant = Plant(tmp_path, [("a", 3), ("b", DAY + 3), ("c", 2 * DAY)]).build(0, 1, 2)
    assert len(plant.watch()) == 3
    index = plant.index
    for change in (
        lambda: plant.land(1) or index.refresh(),
        lambda: index.rebuild(shard_size=1000),
        lambda: index.rebuild(window="any"),
        lambda: index.delete("id = b"),
        lambda: index.compact(share=0),
        lambda: index.vacuum(retain="0s", grace="0s", dry_run=False),
        lambda: plant.drop(0) or index.refresh(),
    ):
        change()
        assert plant.watch().status == "no new data"


def test_what_comes_back_is_not_reported_again(tmp_path):
    plant = Plant(tmp_path, [("b", DAY + 3)]).build(0, 1, 2)
    assert len(plant.watch()) == 1
    plant.index.delete("id = b")
    plant.watch()
    plant.index.restore(1)
    assert plant.watch().status == "quiet"


def test_a_pattern_that_is_added_changed_or_back_catches_up(tmp_path):
    plant = Plant(tmp_path, [("a", 3), ("a", DAY + 3)])
    plant.signals["b"][9:21] = FAULT + np.arange(12) % 2
    plant.build(0)
    fault, other = {"fault": (FAULT, 0.1)}, {"other": (FAULT[:9], 0.1)}
    assert events(plant.watch(patterns=fault)) == [("fault", "a", 3)]
    assert events(plant.night(1, patterns=other)) == [("other", "a", 3), ("other", "a", DAY + 3)]
    assert events(plant.watch(patterns=fault | other)) == [("fault", "a", DAY + 3)]
    assert events(plant.watch(patterns={"fault": (FAULT, 0.5)})) == [("fault", "b", 9)]


def test_keys_depend_on_the_event_alone(tmp_path):
    plant = Plant(tmp_path, [("a", 3), ("b", 3), ("a", DAY + 3)]).build(0)
    nightly = [alert["alert"] for alerts in (plant.watch(), plant.night(1)) for alert in alerts]
    plant.index.rebuild(window="any")
    plant.state += "-other"
    assert [alert["alert"] for alert in plant.watch()] == nightly
    assert len(set(nightly)) == 3


def test_sites_that_share_ids_and_a_second_site_that_comes_later(tmp_path):
    plant = Plant(tmp_path, [("a", 3), ("a", DAY + 3)], sensors="a")

    def land(site, day):
        plant.readings(day).assign(site=site).to_parquet(plant.lake, partition_cols=["site", "day"])

    land("oslo", 0)
    assert [alert["partition"] for alert in plant.build().watch()] == ["site=oslo/day=2026-03-01"]
    land("rome", 0)
    assert [alert["partition"] for alert in plant.night()] == ["site=rome/day=2026-03-01"]
    land("rome", 1)
    land("oslo", 1)
    assert len({alert["alert"] for alert in plant.night()}) == 2


def test_files_with_no_ids(tmp_path):
    plant = Plant(tmp_path, [("a", DAY - 4)], sensors="a")
    for day, expected in enumerate([0, 1, 0]):
        plant.readings(day).drop(columns="id").to_parquet(plant.lake, partition_cols=["day"])
        assert len((plant if day else plant.build()).night()) == expected


def test_a_late_day_fills_the_cells_of_a_grid(tmp_path):
    plant = Plant(tmp_path, [("a", DAY - 4), ("a", 2 * DAY - 4)]).build(0, 2, resample="30min")
    assert plant.watch().status == "quiet"
    late = plant.night(1)
    assert (events(late), late.new_points) == (
        [("fault", "a", DAY - 4), ("fault", "a", 2 * DAY - 4)],
        3 * DAY,
    )


@pytest.mark.parametrize(
    "where", ["id != c", [("id", "!=", "c")], pc.field("id") != "c"], ids=["text", "list", "expression"]
)
def test_filters_of_the_watch_and_of_a_pattern_both_hold(tmp_path, where):
    faults = [(sensor, start) for sensor in "abc" for start in (3, DAY + 3, 2 * DAY + 3)]
    plant = Plant(tmp_path, faults).build(0, 1)
    options = {
        "patterns": {"fault": (FAULT, 0.1, {"where": where})},
        "where": "day >= 2026-03-02 and id != a",
    }
    assert events(plant.watch(**options)) == [("fault", "b", DAY + 3)]
    assert events(plant.night(2, **options)) == [("fault", "b", 2 * DAY + 3)]


def test_data_that_the_filter_leaves_out_do_not_make_a_night_quiet(tmp_path):
    plant = Plant(tmp_path).build(0)
    assert plant.watch(where="id = a").new_points == DAY
    assert plant.night(1, sensors="bc", where="id = a").status == "no new data"


def test_a_pattern_whose_filter_selects_nothing_is_a_warning(tmp_path, caplog):
    Plant(tmp_path).build(0).watch(patterns={"fault": (FAULT, 0.1, {"where": "id = z"})})
    assert "the filter of the pattern 'fault' matches no series" in caplog.text


def test_a_day_of_missing_values_is_no_new_data(tmp_path):
    plant = Plant(tmp_path).build(0)
    plant.watch()
    for values in plant.signals.values():
        values[DAY:] = np.nan
    assert plant.night(1).status == "no new data"


def test_an_exclusion_may_be_a_span(tmp_path):
    plant = Plant(tmp_path, [("a", 30), ("a", DAY + 30), ("a", 2 * DAY + 3)]).build(0)
    patterns = {"fault": (FAULT, 0.1, {"exclusion": "1d"})}
    assert [len(plant.night(day, patterns=patterns)) for day in range(3)] == [1, 0, 1]


def test_a_state_that_moves_to_another_index_says_so(tmp_path, caplog):
    plant = Plant(tmp_path, [("a", 3)]).build(0)
    plant.watch()
    plant.uri += "-copy"
    with caplog.at_level(logging.WARNING):
        assert plant.build().watch().status == "no new data"
    assert "give each index its own" in caplog.text
