"""Finding the symbol, the time and the price among the columns of a table or a feed."""

from collections.abc import Sequence

from distindex.errors import InputError
from distindex.tables.names import find_columns, fold, listed

# The names that are tried, in order, for a column that is left at its default, which is the first.
USUAL_NAMES = {
    "symbol": ("symbol", "ticker"),
    "time": ("time", "timestamp", "datetime", "date", "index"),
    "price": ("close", "price"),
}


def unnamed(count: int) -> list[str]:
    """What so many columns without a header are called."""
    return [f"column_{i}" for i in range(count)]


def _usual(names: Sequence[str], option: str) -> str | None:
    folded = {fold(name) for name in names}
    found = [name for name in USUAL_NAMES[option] if name in folded]
    return find_columns(found[:1], names)[0] if found else None


def _required(names: Sequence[str], given: str, option: str, position: int) -> str:
    if given != USUAL_NAMES[option][0]:
        return find_columns([given], names)[0]
    if found := _usual(names, option):
        return found
    if list(names) in (unnamed(2), unnamed(3)):  # trades: time, price and perhaps size
        return names[position]
    raise InputError(
        f"no column is called {given!r}, so name the {option} column with {option}= (--{option}); "
        f"the columns are {listed(names)}"
    )


def price_columns(
    names: Sequence[str], symbol: str | None, time: str, price: str
) -> tuple[str | None, str, str]:
    """The real names of the columns that the user gave or left at their defaults."""
    return (
        find_columns([symbol], names)[0] if symbol else _usual(names, "symbol"),
        _required(names, time, "time", 0),
        _required(names, price, "price", 1),
    )
