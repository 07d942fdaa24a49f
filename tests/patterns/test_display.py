import numpy as np
import pytest

from distindex import InputError, patterns
from distindex.plots.figure import render
from tests.patterns.streams import table, walk

AWKWARD = "<b>$\\oops{$\x1b[31m"


@pytest.fixture(scope="module")
def result():
    return patterns.backtest(table(walk(6000), symbol=[AWKWARD] * 6000), min_move=2, engine="local")


def test_a_backtest_always_shows_all_four_scores(result):
    summary = result.summary
    for text in (repr(result), result._repr_html_(), repr(summary), summary._repr_html_()):
        for score in (summary.paper, summary.tradable, summary.shuffled_paper, summary.shuffled_tradable):
            assert str(score) in text
    assert len(result.to_pandas()) == len(result.to_polars()) == len(result) == summary.events
    assert summary.to_polars().shape == (4, 8)


def test_a_row_of_a_backtest_gives_the_monitors_event(result):
    events = patterns.Monitor(min_move=2).extend(table(walk(6000)))
    assert [result.event(0), result.event(700), result.event(-1)] == [events[0], events[700], events[-1]]
    with pytest.raises(InputError, match="row"):
        result.event(len(result))


def test_a_symbol_stays_text(result):
    monitor = patterns.Monitor(min_move=2, symbol=AWKWARD)
    monitor.extend(table(walk(300)))
    assert "&lt;b&gt;$" in monitor._repr_html_() and "<b>$" not in monitor._repr_html_()
    assert "\x1b" not in repr(monitor)
    assert render(result.plot(), "plot.png").startswith(b"\x89PNG")


def test_the_chart_draws_the_fixed_points_on_the_prices_in_the_latest_shares():
    closes = walk(2000)
    closes[1800:] /= 2
    options = {"min_move": 2, "splits": {1800: 2}, "engine": "local"}
    figure = patterns.backtest(table(closes), **options).plot(last=500)
    prices, zigzag = figure.axes[0].lines
    np.testing.assert_allclose(prices.get_ydata(), walk(2000)[1500:] / 2)
    np.testing.assert_allclose(zigzag.get_ydata(), prices.get_ydata()[zigzag.get_xdata()])
    assert len(zigzag.get_xdata()) > 10
    render(figure, "plot.svg")


def test_an_event_is_drawn_with_what_followed_its_matches(result):
    event = result.event(int(np.argmax(result.to_arrow()["matches"])))
    figure = event.plot(most=3)
    followed = [np.ptp(line.get_ydata()) for line in figure.axes[0].lines[1:6:2]]
    np.testing.assert_allclose(followed, event.to_pandas().move.abs().fillna(0)[:3])
    assert event.prediction in repr(event)
    render(figure, "plot.svg")


def test_results_with_nothing_in_them_can_be_shown_and_drawn():
    empty = patterns.backtest(table([1.0]), bar=5, engine="local")
    assert "no predictions" in repr(empty)
    assert render(empty.plot(), "plot.png")
    assert "warming up" in repr(patterns.Monitor())
    first = patterns.Monitor(min_move=2).extend(table(walk(300)))[0]
    assert first and len(first.matches) == 0 and render(first.plot(), "plot.png")
