import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex import InputError, patterns
from distindex.patterns.zigzag import NO_POINTS, POINT, moving_average, percent_b, prune
from tests.patterns import naive
from tests.patterns.streams import minutes, rough_prices, segmenting, table, walk, zigzags


def points_of(closes, **options):
    return patterns.turning_points(table(closes), engine="local", **options)


def as_twin(points):
    return [(p.bar, p.price, "peak" if p.kind > 0 else "trough", p.known) for p in points]


def as_rows(points):
    return [(p["time"], p["price"], p["kind"], p["confirmed_at"]) for p in points.to_pylist()]


def test_percent_b_and_smoothing_follow_their_definitions():
    closes = walk(2000)
    rolling = pd.Series(closes).rolling(20)
    lower, width = rolling.mean() - 2 * rolling.std(ddof=0), 4 * rolling.std(ddof=0)
    np.testing.assert_allclose(percent_b(closes, 20)[19:], ((closes - lower) / width)[19:], atol=1e-8)
    np.testing.assert_allclose(moving_average(closes, 7), pd.Series(closes).rolling(7, min_periods=1).mean())


def test_flat_prices_have_a_percent_b_of_exactly_one_half_even_after_large_moves():
    closes = np.concatenate([1e9 * walk(100), np.full(60, 0.1)])
    assert set(percent_b(closes, 20)[119:]) == {0.5}
    assert len(points_of(np.full(500, 0.1), min_move=1e-12)) == 0


@settings(max_examples=120)
@given(rough_prices(), segmenting)
def test_points_equal_the_twins_and_zigzag_in_price(closes, options):
    points = points_of(closes, **options)
    assert as_rows(points) == as_twin(naive.segment(closes, **options)[0])
    assert zigzags(points, options["min_move"])


def test_points_of_real_bars_equal_the_twins(shared_data):
    bars = pq.read_table(shared_data / "prices/stocks_1min_2024.parquet", filters=[("symbol", "=", "BKNG")])
    closes = bars["close"].to_numpy().astype(float)
    expected = as_twin(naive.segment(closes, 8.0)[0])
    assert len(expected) > 1000
    assert as_rows(points_of(closes, min_move=8.0)) == expected


def test_the_seams_between_chunks_of_a_long_table_do_not_show():
    closes = walk(70_000)
    assert as_rows(points_of(closes, min_move=3)) == as_twin(naive.segment(closes, 3)[0])


@settings(max_examples=40)
@given(rough_prices(), st.sampled_from([None, 2.0]), st.floats(0.01, 1))
def test_appended_bars_never_change_what_was_emitted(closes, min_move, share):
    cut = max(1, int(share * len(closes)))
    options = {"min_move": min_move, "warmup": 60, "max_distance": 3.0, "hold": 5}
    early, late = (patterns.backtest(table(c), engine="local", **options) for c in (closes[:cut], closes))
    emitted = [result.to_arrow().drop_columns(["point_move", "price_move"]) for result in (early, late)]
    assert emitted[0].equals(emitted[1].filter(pc.field("time") < cut))
    early, late = (points_of(c, min_move=min_move, warmup=60) for c in (closes[:cut], closes))
    assert early.equals(late.filter(pc.field("confirmed_at") < cut))


def test_the_default_min_move_comes_from_the_warm_up_and_no_point_of_it_is_lost():
    closes = walk(2000)
    min_move = 6 * np.abs(np.diff(closes[:200])).mean()
    expected = [(*row[:3], max(row[3], 199)) for row in as_rows(points_of(closes, min_move=min_move))]
    assert expected[0][0] < 150
    assert as_rows(points_of(closes)) == expected


def test_a_flat_warm_up_is_tried_again_and_a_short_table_draws_a_warning(caplog):
    assert len(points_of(np.concatenate([np.full(400, 1000.0), walk(1500)]))) > 10
    assert not caplog.text
    assert len(points_of(walk(150))) == 0
    assert "set min_move" in caplog.text


def test_a_rally_that_never_returns_to_a_fixed_peak_does_not_stall_the_zigzag():
    # The dip to 95 is too small in %b and goes with its neighbour; from then on every trough is above 100.
    prices = [80, 100, 90, 95, 94, 120, 110, 140, 130, 160, 150, 180]
    candidates = np.zeros(len(prices), POINT)
    candidates["price"], candidates["kind"] = prices, [-1, 1] * 6
    candidates["band"] = [0, 1, 0, 0.05, 0, 1, 0, 1, 0, 1, 0, 1]
    fixed, waiting, _ = prune(NO_POINTS, candidates, 0.1, 5.0)
    assert fixed["price"].tolist() == [80, 100, 90, 120, 110, 140, 130, 160]
    assert waiting["price"].tolist() == [150, 180]


@settings(max_examples=30)
@given(rough_prices(2000), st.sampled_from([3.0, 8.0]), st.sampled_from([None, 30]), st.floats(0, 1))
def test_a_coarser_view_is_a_zigzag_of_stored_points_that_later_ones_do_not_change(closes, move, bar, share):
    fine = points_of(closes, min_move=1.0)
    view = patterns.coarsen(fine, min_move=move, bar=bar)
    assert zigzags(view, move)
    stored = {(time - time % (bar or 1), price, kind) for time, price, kind, _ in as_rows(fine)}
    assert {row[:3] for row in as_rows(view)} <= stored
    assert (np.diff(view["time"].to_numpy()) > 0).all()
    early = patterns.coarsen(fine.slice(0, int(share * len(fine))), min_move=move, bar=bar)
    assert early.equals(view.slice(0, len(early)))


def test_a_coarser_view_nearly_equals_segmenting_again(tmp_path):
    closes = walk(20_000)
    pq.write_table(points_of(closes, min_move=1.0), tmp_path / "points.parquet")
    view = {row[:3] for row in as_rows(patterns.coarsen(tmp_path / "points.parquet", min_move=12.0))}
    direct = {row[:3] for row in as_rows(points_of(closes, min_move=12.0))}
    assert len(view & direct) > 0.9 * len(view | direct) > 50


def test_coarsen_keeps_symbols_apart_and_refuses_other_tables():
    both = pa.table(
        {
            "symbol": ["a"] * 3000 + ["b"] * 3000,
            "time": pa.chunked_array([minutes(3000, zone="Asia/Tokyo")] * 2),
        }
    ).append_column("close", pa.array(walk(6000)))
    fine = patterns.turning_points(both, min_move=2.0, engine="local")
    view = patterns.coarsen(fine, bar="1h")
    own = [patterns.coarsen(fine.filter(pc.field("symbol") == name), bar="1h") for name in "ab"]
    assert view.equals(pa.concat_tables(own))
    assert {time.minute for time in view["time"].to_pylist()} == {0}
    with pytest.raises(InputError, match="no column 'price'"):
        patterns.coarsen(both, min_move=1)
    with pytest.raises(InputError, match="needs a min_move"):
        patterns.coarsen(fine)
