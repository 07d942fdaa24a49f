"""Five series of three channels and twelve points, as each kind of source holds them."""

import numpy as np
import pandas as pd
import pyarrow as pa

NAMES = ["x", "y", "z"]
IDS = list("abcde")
CUBE = np.random.default_rng(0).normal(size=(5, 3, 12)).cumsum(axis=2).round(3)


def lists(cube=CUBE, names=NAMES, **others):
    return pa.table(others | {name: [list(series[at]) for series in cube] for at, name in enumerate(names)})


def readings(cube=CUBE, ids=IDS):
    """A long table, shuffled."""
    count, _, points = cube.shape
    columns = {"id": np.repeat(ids[:count], points), "step": np.tile(np.arange(points), count)}
    frame = pd.DataFrame(columns | {name: cube[:, at].ravel() for at, name in enumerate(NAMES)})
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def ts_text(cube=CUBE):
    lines = (
        ":".join(",".join(map(str, channel)) for channel in series) + ":walk" for series in cube.tolist()
    )
    return "@univariate false\n@classLabel true walk\n@data\n" + "\n".join(lines)


def cube_of(block):
    """A block of equally long series as (series, channels, points), in the order of their ids."""
    cube = block.values.reshape(len(block), -1, block.values.shape[1]).swapaxes(1, 2)
    return cube[np.argsort(block.rows["id"].to_pylist())]
