"""Known values (``truth=``): reading the table of ground truth, and joining it to the claims by key.

The two tables may hold the same keys and labels in different types, which are matched by value.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import cell
from distindex.errors import InputError
from distindex.sources.claims import Claims
from distindex.sources.columns import (
    ClaimColumns,
    as_labels,
    as_numbers,
    factorize_rows,
    without_zero_fraction,
)
from distindex.tables import Dataset
from distindex.tables.names import fold
from distindex.times.calendars import Period, period_starts

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KnownValues:
    """True `values` for some `keys`, whose columns are named as in `Claims.keys`.

    The values are finite numbers, or positions among `labels`. `names` has the user's column names.
    """

    keys: pa.Table
    names: dict[str, str]
    values: np.ndarray
    labels: pa.Array | None

    def describe(self, row: int, keys: pa.Table | None = None) -> str:
        """Spell out one of these keys, or of the claims' `keys`, for a message."""
        keys = self.keys if keys is None else keys
        shown = {name: keys[part][row].as_py() for part, name in self.names.items()}
        return ", ".join(
            f"{name} {(repr(value) if isinstance(value, str) else cell(value))[:40]}"
            for name, value in shown.items()
        )


def read_known(dataset: Dataset, columns: ClaimColumns) -> KnownValues:
    """Read the whole table of known values. Its topic and time columns are used if it has them."""
    present = set(map(fold, dataset.schema.names))
    parts = {"topic": columns.topic, "period": columns.time}
    names = {part: name for part, name in parts.items() if name is not None and fold(name) in present}
    names |= {f"key {i}": name for i, name in enumerate(columns.key)}
    names = {part: dataset.column(name) for part, name in names.items()}
    value = dataset.column(columns.value)
    for name in (*names.values(), value):
        kind = dataset.schema.field(name).type
        if pa.types.is_nested(kind) or (name == value and not columns.labels and pa.types.is_temporal(kind)):
            raise InputError(f"the column {name!r} is {kind}; a row has a key and one value")

    pieces = dataset.pieces()
    tables = [piece.read([*names.values(), value]) for piece in pieces]
    table = pa.concat_tables(tables or [dataset.schema.empty_table()])
    if columns.labels:
        values, labels = as_labels(table[value], columns.missing)
    elif note := dataset.notes.get(value):
        raise InputError(f"the value column {value!r} holds text, not numbers: {note}")
    else:
        advice = "the claims are numbers"
        read = [as_numbers(t[value], value, piece, advice) for t, piece in zip(tables, pieces, strict=True)]
        values, labels = np.concatenate([np.zeros(0), *read]), None

    usable = np.isfinite(values)
    for name in names.values():
        usable &= ~np.asarray(pc.is_null(table[name], nan_is_null=True), bool)
    if not usable.all():
        log.warning("rows of the known values with no key or no value, left out: %s", f"{(~usable).sum():,}")
    keys = pa.table({part: table[name] for part, name in names.items()})
    return KnownValues(keys.filter(usable), names, values[usable], labels)


def attach_known(known: KnownValues, claims: Claims, period: Period | None, *, required: bool) -> Claims:
    """Return the claims with the known values in their scales. Unless `required`, none need match."""
    by_key, labels = np.full(len(claims.keys), np.nan), claims.labels
    problem = "the table of known values has no row with a key and a value"
    if len(known.values):
        theirs, ours = _match(known, claims, period)
        claimed = np.isin(theirs, ours)
        used = np.flatnonzero(claimed)
        problem = (
            f"no known value is for a key of the claims: the first is for {known.describe(0)}, and the first "
            f"claim for {known.describe(0, claims.keys)}"
        )
        if 0 < len(used) < len(claimed):
            count, example = f"{len(claimed) - len(used):,}", known.describe(int(np.argmin(claimed)))
            log.warning("known values for keys that nobody claims, not used: %s (such as %s)", count, example)
        values = known.values[used]
        if known.labels is not None and len(used):
            values, labels = _label_codes(known, claims, used)
        by_key = _value_per_key(known, used, theirs[used], values, len(theirs) + len(ours))[ours]
    if np.isnan(by_key).all():
        if required:
            raise InputError(problem)
        log.warning("%s", problem)

    groups = []
    for group in claims.groups:
        own = by_key[group.keys.start : group.keys.stop]
        in_use = None if group.labels is None else np.union1d(group.labels, own[~np.isnan(own)])
        groups.append(replace(group, scales=group.scales._replace(known=own), labels=in_use))
    return replace(claims, groups=groups, labels=labels, known=int((~np.isnan(by_key)).sum()))


def _periods(times: pa.Array, kind: pa.DataType, period: Period | None, name: str) -> pa.Array:
    """Return the start of the period of each known value's time. The claims' periods have the type `kind`."""
    times = period_starts(times, None, name)  # reads text
    if getattr(times.type, "tz", None) and getattr(kind, "tz", None):
        times = times.cast(pa.timestamp(times.type.unit, kind.tz))  # days follow the claims' calendar
    elif pa.types.is_date(times.type) and pa.types.is_timestamp(kind):
        times = _convert(times, kind, name)
    return period_starts(times, period, name)


def _match(known: KnownValues, claims: Claims, period: Period | None) -> tuple[np.ndarray, np.ndarray]:
    """Return codes for the keys of `known` and of `claims`, which are equal where the keys are."""
    codes = {}
    for part, name in known.names.items():
        ours, distinct = factorize_rows(claims.keys.select([part]))
        among, theirs = distinct[part].combine_chunks(), known.keys[part].combine_chunks()
        if part == "period":
            theirs = _periods(theirs, among.type, period, name)
        codes[part] = np.concatenate([_positions(theirs, among, name).fill_null(-1).to_numpy(), ours])
    numbers, _ = factorize_rows(pa.table(codes))
    return numbers[: len(known.values)], numbers[len(known.values) :]


def _label_codes(known: KnownValues, claims: Claims, used: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    """Return the positions of the known labels `used` among the claims' labels, and those, extended."""
    assert known.labels is not None
    assert claims.labels is not None
    given = known.labels.take(known.values[used].astype(np.int64))
    found = _positions(given, claims.labels, claims.columns.value)
    if given.type == claims.labels.type == pa.string():
        found = pc.coalesce(found, pc.index_in(*map(without_zero_fraction, (given, claims.labels))))
    if not found.null_count:
        return found.to_numpy().astype(float), claims.labels
    unclaimed = given.filter(found.is_null())
    added = _convert(unclaimed, claims.labels.type, claims.columns.value)
    if added.null_count or len(unclaimed) == len(given):
        example = unclaimed.filter(added.is_null())[0] if added.null_count else unclaimed[0]
        raise InputError(
            f"the known label {example.as_py()!r:.60} is not spelled like those of the claims, "
            f"such as {claims.labels[:3].to_pylist()!r:.120}"
        )
    log.warning("known labels that no source ever claims: %s", repr(added.unique()[:5].to_pylist())[:200])
    labels = pa.concat_arrays([claims.labels, added.unique()])
    codes = found.fill_null(0).to_numpy().astype(float)
    codes[np.asarray(found.is_null(), bool)] = pc.index_in(added, labels).to_numpy()
    return codes, labels


def _value_per_key(
    known: KnownValues, rows: np.ndarray, keys: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    """Return a value or NaN for each of `size` keys, from some `rows` of `known`, which may repeat a key."""
    result = np.full(size, np.nan)
    result[keys] = values
    differs = result[keys] != values
    if not differs.any():
        return result
    example = known.describe(rows[differs][0])
    if known.labels is not None:
        raise InputError(f"the known values give different labels for {example}")
    repeated = np.unique(keys[differs])
    log.warning("keys with different known values, averaged: %s (such as %s)", f"{len(repeated):,}", example)
    result[repeated] = np.bincount(keys, values / np.bincount(keys)[keys])[repeated]
    return result


def _positions(values: pa.Array, among: pa.Array, name: str) -> pa.Array:
    """Return where each value is in `among`, or null. Text matches what it spells: ``"007"`` matches 7."""
    if not pa.types.is_string(among.type) or pa.types.is_string(values.type):
        return pc.index_in(_convert(values, among.type, name), among, skip_nulls=True)
    found = pc.index_in(values.cast(pa.string()), among, skip_nulls=True)
    with suppress(pa.ArrowException):
        found = pc.coalesce(found, pc.index_in(values, _cast(among, values.type), skip_nulls=True))
    return found


def _convert(values: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    """Return the known values' column `name` in the claims' type, with null for what that cannot hold."""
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
    one_by_one = [pa.nulls(1, kind)] * len(distinct)
    for at in range(len(distinct)):
        with suppress(pa.ArrowInvalid):
            one_by_one[at] = _cast(distinct.slice(at, 1), kind)
    return pa.concat_arrays(one_by_one).take(pc.index_in(values, distinct))


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast the values without changing any. One that would change becomes null, or Arrow refuses all."""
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
