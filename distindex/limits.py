"""The stated limits, and checks of the numbers that users give."""

import math
import numbers
import re
from typing import Any, Literal

from distindex.errors import InputError, LimitError

MAX_LENGTH = 65_536
MAX_K = 1_000_000
MAX_BINS = 100_000
MAX_RESULT_ROWS = 20_000_000
#: Of a channel.
MAX_WEIGHT = 1e100
#: Series or windows in a shard, and points in the signals that one task reads.
MAX_SHARD_SIZE = 2**31 - 1

# The built-in types come first because a check against an abstract one is slow.
_INTEGERS, _REALS = (int, numbers.Integral), (float, int, numbers.Real)


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, _INTEGERS) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r:.40}")
    if most is not None and int(value) > most:
        raise LimitError(f"{name} is {int(value):,}, and the limit is {most:,}")
    return int(value)


def non_negative(name: str, value: Any, most: float = math.inf) -> float:
    """`value` as a float from 0 to `most`, or an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, _REALS) or not 0 <= float(value) <= most:
        allowed = "of at least 0" if most == math.inf else f"from 0 to {most:g}"
        raise InputError(f"{name} must be a number {allowed}, not {value!r:.40}")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.40}")
    return value


def true_or_false(name: str, value: Any) -> bool:
    """`value` as a bool. Text is an error, since ``"false"`` would be true."""
    if isinstance(value, str | bytes) or getattr(value, "ndim", 0) != 0 or value not in (True, False, None):
        raise InputError(f"{name} must be True or False, not {value!r:.40}")
    return bool(value)


def normalization(value: Any) -> bool | Literal["mean"]:
    """The option `normalize` as True, "mean" or False."""
    if isinstance(value, str) and value == "mean":
        return "mean"
    try:
        return true_or_false("normalize", value)
    except InputError:
        raise InputError(f"normalize must be True or False, or 'mean', not {value!r:.40}") from None


def byte_size(name: str, value: Any) -> int:
    """A number of bytes, which may be spelled as ``"10GB"`` or ``"512 MiB"``."""
    if not isinstance(value, str):
        return whole_number(name, value, 0)
    match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) *(?:([KMGT])(i?))?B?", value.strip(), re.IGNORECASE)
    if match is None:
        raise InputError(f"{name} must be a number of bytes or a size such as '10GB', not {value!r:.40}")
    number, prefix, binary = match.groups()
    power = "KMGT".index(prefix.upper()) + 1 if prefix else 0
    return int(float(number) * (1024 if binary else 1000) ** power)
