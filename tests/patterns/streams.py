"""Made-up prices."""

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st


def walk(bars, seed=0, start=1000.0):
    return start + np.random.default_rng(seed).normal(size=bars).cumsum()


def table(closes, **columns):
    return pa.table({"time": np.arange(len(closes)), "close": closes, **columns})


def minutes(count, start="2024-01-01T00:00", zone=None):
    return pa.array(np.datetime64(start, "s") + 60 * np.arange(count)).cast(pa.timestamp("s", zone))


@st.composite
def rough_prices(draw, most=700):
    """Walks with the things that break zigzags: ties, flat stretches, jumps and long trends."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    steps = rng.standard_t(draw(st.sampled_from([2, 30])), size=draw(st.integers(most // 3, most)))
    steps += draw(st.sampled_from([0, 0, 0.3, -0.3]))
    steps[np.repeat(rng.random(len(steps)), 25)[: len(steps)] < draw(st.sampled_from([0, 0.3]))] = 0
    return 10_000 + (steps.round() if draw(st.booleans()) else steps).cumsum()


segmenting = st.fixed_dictionaries(
    {
        "min_move": st.sampled_from([0.5, 2.0, 5.0]),
        "smooth": st.sampled_from([1, 1, 4]),
        "period": st.sampled_from([2, 7, 20]),
        "window": st.sampled_from([1, 3, 10]),
        "reversal": st.sampled_from([0.0, 0.02, 0.2]),
        "min_band_move": st.sampled_from([0.0, 0.1, 0.5]),
        "length": st.integers(3, 8),
    }
)


def fed(monitor, times, closes):
    """The events of a monitor that is given one bar at a time."""
    return [
        event for time, close in zip(times, closes, strict=True) if (event := monitor.update(time, close))
    ]


def zigzags(points, min_move):
    kinds = np.where(np.array(points["kind"].to_pylist()) == "peak", 1, -1)
    rises = np.diff(points["price"].to_numpy())
    return bool((kinds[1:] == -kinds[:-1]).all() and (kinds[1:] * rises >= min_move * (1 - 1e-9)).all())
