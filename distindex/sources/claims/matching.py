"""Finding one table's values in another that may hold them in another type."""

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """The values in another type. Where that would change one it gives null, or Arrow refuses all."""
    if pa.types.is_date(values.type) and getattr(kind, "tz", None):
        return pc.assume_timezone(values.cast(pa.timestamp(kind.unit)), kind.tz, nonexistent="latest")
    if pa.types.is_floating(values.type) and pa.types.is_floating(kind):
        values = values.cast(pa.string())  # so that 0.1 is 0.1 at either precision
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string())  # Arrow's own casts mind the precision, not the value
    if not pa.types.is_string(values.type):
        converted = values.cast(kind)
        return pc.if_else(pc.equal(converted.cast(values.type), values), converted, None)
    try:
        return values.cast(kind)
    except pa.ArrowInvalid:
        if not pa.types.is_integer(kind):
            raise
        return values.cast(pa.float64()).cast(kind)  # pandas writes 7.0 in a column with gaps


def converted(values: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    """Known values' column `name` in the claims' type, with null for what that type cannot hold."""
    if values.type == kind:
        return values
    refusal = f"the column {name!r} is {values.type} in the known values but {kind} in the claims"
    are_times = pa.types.is_timestamp(values.type) and pa.types.is_timestamp(kind)
    if are_times and (values.type.tz is None) != (kind.tz is None):
        raise InputError(f"{refusal}; give both a time zone, or neither")
    try:
        return _cast(values, kind)
    except pa.ArrowNotImplementedError:
        raise InputError(f"{refusal}; store both in one type") from None
    except pa.ArrowInvalid:
        distinct = values.unique()
    singly = [pa.nulls(1, kind)] * len(distinct)
    for at in range(len(distinct)):
        with suppress(pa.ArrowInvalid):
            singly[at] = _cast(distinct.slice(at, 1), kind)
    return pa.concat_arrays(singly).take(pc.index_in(values, distinct))


def positions(values: pa.Array, among: pa.Array, name: str) -> pa.Array:
    """Where each value is in `among`, or null. Text matches what it spells: ``"7"`` and ``"007"`` match 7."""
    if not pa.types.is_string(among.type) or pa.types.is_string(values.type):
        return pc.index_in(converted(values, among.type, name), among, skip_nulls=True)
    found = pc.index_in(values.cast(pa.string()), among, skip_nulls=True)
    with suppress(pa.ArrowException):
        found = pc.coalesce(found, pc.index_in(values, _cast(among, values.type), skip_nulls=True))
    return found
