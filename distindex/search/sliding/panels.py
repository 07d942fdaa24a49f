"""A *panel*: 32 columns of points, for whose windows the sums and products are computed side by side.

Runs of windows are cut into *pieces*, which fill the columns end to end. Each piece is centred and scaled by
itself before it becomes float32, so neither its offset and magnitude nor its neighbours' cost it precision.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.sliding.fourier import correlate
from distindex.search.sliding.margins import LEAST_UNIT
from distindex.search.sliding.rows import COLUMNS, SIDE, get_row, set_row, transpose, widened

#: A point of a piece is ``origin + shift + unit * x``. Its x have mean 0 and a mean square of at most 1.
PIECE = np.dtype(
    [
        ("address", np.int64),  # of its first window
        ("starts", np.int64),  # how many windows it has at a stride of 1
        ("column", np.int64),
        ("top", np.int64),  # where in the column it begins
        ("origin", np.float64),  # its first point
        ("shift", np.float64),
        ("unit", np.float64),
        ("flat", np.bool_),  # all its points are equal
    ],
    align=True,
)


class Panel(NamedTuple):
    """Room for the work. What belongs to a window is at the place of its first point."""

    pieces: np.ndarray  # PIECE
    columns: np.ndarray  # float32[column, place]: the points, and then each window's product with the query
    scatters: np.ndarray  # float32[column, place]: the sum of its squared differences from its mean
    means: np.ndarray  # float32[column, place]; filled only on request
    rows: np.ndarray  # float32[place, column]: `columns`, transposed
    recent: np.ndarray  # float32[2 * SIDE, column]: scatters and means that wait to be transposed


def column_height(length: int) -> int:
    """A power of 4: tall enough that most points begin a window of this length, and short for the cache."""
    height = 1024
    while height < 3 * length:
        height *= 4
    return height


def empty_panel(height: int, length: int) -> Panel:
    """With columns of `height` points, for windows of `length`."""
    pitch = height + 3 * SIDE  # at a power of two, all the columns would compete for the same cache sets
    room = np.empty(4 * COLUMNS * pitch + SIDE, np.float32)
    skip = -room.ctypes.data // room.itemsize % SIDE  # to the start of a cache line
    matrices = room[skip : skip - SIDE].reshape(4, COLUMNS, pitch)
    rows = matrices[3].reshape(pitch, COLUMNS)
    return Panel(
        pieces=np.empty(COLUMNS * (height // length), PIECE),
        columns=matrices[0],
        scatters=matrices[1],
        means=matrices[2],
        rows=rows[:height],
        recent=rows[height : height + 2 * SIDE],
    )


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _add(total: float, term: float) -> float:
    """An addition that may be reordered with others of its kind, and so be vectorised."""
    return total + term


@kernel(allocates=False)
def _standardise(points: np.ndarray, piece: np.void, scaled: np.ndarray) -> None:
    origin = np.float64(points[0])
    total = 0.0
    squares = 0.0
    for i in range(len(points)):
        difference = np.float64(points[i]) - origin
        total = _add(total, difference)
        squares = _add(squares, difference * difference)
    shift = total / len(points)
    unit = np.sqrt(max(squares / len(points) - shift * shift, LEAST_UNIT**2))
    scale = 1 / unit
    changes = 0
    for i in range(len(points)):
        scaled[i] = (np.float64(points[i]) - origin - shift) * scale
    if squares == 0:
        for i in range(len(points)):
            changes += np.float64(points[i]) != origin
    piece["origin"] = origin
    piece["shift"] = shift
    piece["unit"] = unit
    piece["flat"] = squares == 0 and changes == 0


@kernel(allocates=False)
def fill(panel: Panel, values: np.ndarray, runs: np.ndarray, length: int, stride: int) -> tuple[int, int]:
    """Move windows from the front of `runs` into the panel. Gives the numbers of pieces and of spent runs."""
    height = len(panel.rows)
    count = 0
    spent = 0
    for column in range(COLUMNS):
        top = 0
        while spent < len(runs) and top + length <= height:
            first = runs[spent, 0]
            last = min(runs[spent, 1] - 1 - first, height - top - length) // stride * stride
            piece = panel.pieces[count]
            piece["address"] = first
            piece["starts"] = last + 1
            piece["column"] = column
            piece["top"] = top
            _standardise(values[first : first + last + length], piece, panel.columns[column, top:])
            count += 1
            top += last + length
            runs[spent, 0] = first + last + stride
            if runs[spent, 0] >= runs[spent, 1]:
                spent += 1
        rest = panel.columns[column, top:height]
        for i in range(len(rest)):
            rest[i] = 0
    return count, spent


@kernel(allocates=False)
def _running_sums(panel: Panel, length: int, with_means: bool) -> None:
    rows = panel.rows
    share = 1 / length
    total = squares = widened(get_row(rows, 0)) * 0.0
    for place in range(length - 1):
        entering = widened(get_row(rows, place))
        total = total + entering
        squares = squares + entering * entering
    starts = len(rows) - length + 1
    for top in range(0, starts, SIDE):
        for line in range(min(SIDE, starts - top)):
            entering = widened(get_row(rows, top + line + length - 1))
            total = total + entering
            squares = squares + entering * entering
            mean = total * share
            set_row(panel.recent, line, squares - total * mean)
            if with_means:
                set_row(panel.recent, SIDE + line, mean)
            leaving = widened(get_row(rows, top + line))
            total = total - leaving
            squares = squares - leaving * leaving
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.recent, 0, column, panel.scatters, column, top)
            if with_means:
                transpose(panel.recent, SIDE, column, panel.means, column, top)


@kernel(allocates=False)
def summarise(
    panel: Panel, length: int, table: np.ndarray, factors: np.ndarray, with_means: bool, ahead: np.ndarray
) -> None:
    """Compute the product, the scatter and perhaps the mean of every window of a filled panel.

    `ahead` are the bytes that the next panel is likely to be filled from.
    """
    for top in range(0, len(panel.rows), SIDE):
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.columns, column, top, panel.rows, top, column)
    _running_sums(panel, length, with_means)
    correlate(panel.rows, table, factors, ahead)
    for top in range(0, len(panel.rows) - length + 1, SIDE):
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.rows, top, column, panel.columns, column, top)
