"""An Arrow expression as a flat list of steps, and back.

pyarrow offers no view into an expression, and its own simplification takes quadratic time and trips over
NaN. But it pickles one as an Arrow file: the columns hold the literals and options, and the schema's metadata
lists the steps in prefix order.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.conditions import check_count
from distindex.locks import Lock

#: At most, with its ``~`` and the ``|`` that joins it to the others.
_STEPS_OF_A_COMPARISON = 8
_STACK_BYTES = 256 << 20
_STACK_LOCK = Lock()


class Serialized(bytes):
    """The file that Arrow wrote for an expression."""

    __slots__ = ()


class Step(NamedTuple):
    """`kind` is call, end, field_ref, nested_field_ref, literal or options. The last two have a `value`."""

    kind: str
    name: str
    value: pa.Array | None


def is_expression(where: Any) -> bool:
    if isinstance(where, str | bytes | list | tuple):
        return False
    import pyarrow.compute as pc

    return isinstance(where, pc.Expression)


def serialized(expression: Any) -> Serialized:
    """Arrow recurses to write an expression, so a thread with a deep stack does it."""
    with ThreadPoolExecutor(1) as thread:
        with _STACK_LOCK:
            usual = threading.stack_size(_STACK_BYTES)
            try:
                writing = thread.submit(expression.__reduce__)
            finally:
                threading.stack_size(usual)
        try:
            _, (buffer,) = writing.result()
        except pa.ArrowException as error:
            raise InputError(
                f"cannot read the filter; name its columns, not their numbers: {error}"
            ) from None
    return Serialized(buffer.to_pybytes())


def to_expression(steps: list[Step]) -> Any:
    import pyarrow.compute as pc

    values: list[pa.Array] = []
    metadata = []
    for step in steps:
        metadata.append((step.kind, step.name if step.value is None else str(len(values))))
        if step.value is not None:
            values.append(step.value)
    schema = pa.schema([("", value.type) for value in values], pa.KeyValueMetadata(metadata))
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, schema) as writer:
        if values:
            writer.write_batch(pa.RecordBatch.from_arrays(values, schema=schema))
        else:  # Arrow wants one row, even of no columns
            writer.write_batch(pa.record_batch([pa.nulls(1)], [""]).select([]))
    load, _ = pc.scalar(True).__reduce__()
    return load(sink.getvalue())


def described(steps: list[Step]) -> list[Any]:
    """The steps in a form that is the same in every process, whatever the order of a set among them."""
    return [[step.kind, step.name if step.value is None else _described(step.value)] for step in steps]


def _described(value: pa.Array) -> Any:
    if pa.types.is_struct(value.type):
        members = dict(zip([member.name for member in value.type], value.flatten(), strict=True))
        listed = members.pop("value_set", None)
        found = {name: _described(member) for name, member in members.items()}
        if listed is not None:
            items = listed.flatten()
            found["value_set"] = sorted(_described(items.take([at])) for at in range(len(items)))
        return found
    return f"{value.type} {pa.record_batch([value], ['']).serialize().hex().decode()}"


def read_steps(data: Serialized) -> list[Step]:
    pairs = _schema_metadata(data)
    values = pa.ipc.open_file(data).get_batch(0)
    return [
        Step(kind, name, values.column(int(name)) if kind in ("literal", "options") else None)
        for kind, name in pairs
    ]


def _schema_metadata(data: bytes) -> list[tuple[str, str]]:
    """Read it from the file's footer, a FlatBuffer, because pyarrow's dictionary drops repeated keys."""

    # The integer that begins at each byte.
    int32 = np.ndarray(len(data) - 3, "<i4", data, strides=1)
    uint16 = np.ndarray(len(data) - 1, "<u2", data, strides=1)

    def pointed(at: Any) -> Any:
        return at + int32[at].astype(np.int64)

    def member(table: Any, number: int) -> Any:
        layout = table - int32[table]
        return pointed(table + uint16[layout + 4 + 2 * number])

    def texts(at: np.ndarray) -> list[str]:
        spans = zip((at + 4).tolist(), (at + 4 + int32[at]).tolist(), strict=True)
        return [data[start:stop].decode() for start, stop in spans]

    footer_end = np.int64(len(data) - len(b"sizeARROW1"))
    footer = pointed(footer_end - int32[footer_end])
    schema = member(footer, 1)
    vector = member(schema, 2)
    count = int(int32[vector])
    check_count(count // _STEPS_OF_A_COMPARISON)
    pairs = pointed(vector + 4 + 4 * np.arange(count))
    return list(zip(texts(member(pairs, 0)), texts(member(pairs, 1)), strict=True))
