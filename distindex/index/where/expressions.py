"""Parse a pyarrow expression into the syntax tree of a filter, without recursion.

pyarrow offers no view into an expression, and its own simplification takes quadratic time and trips over
NaN. Its Substrait export needs exact column names, and refuses implicit casts and nanosecond times. But it
pickles an expression as an Arrow file: the columns hold the literals and options, and the schema's metadata
lists the *steps* in prefix order. Only this module knows that layout, which Arrow does not document.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.index.where.domains import plain_list
from distindex.index.where.parser import Combination, Comparison, check_count
from distindex.locks import Lock, lazy_import

#: The most steps that one filter may leave to Arrow to evaluate.
MAX_ARROW_STEPS = 2_000
#: The most steps in a comparison, with its ``~`` and the ``|`` that joins it to the others.
_STEPS_OF_A_COMPARISON = 8
_STACK_BYTES = 256 << 20
_STACK_LOCK = Lock()

_JUNCTIONS = {"and_kleene": "and", "or_kleene": "or"}
_OPERATORS = {
    "equal": "=",
    "not_equal": "!=",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
}
_MIRRORED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Serialized(bytes):
    """An expression as the Arrow file in its pickle."""

    __slots__ = ()


class Step(NamedTuple):
    """One token of an expression in prefix order.

    `kind` is call, end, field_ref, nested_field_ref, literal or options. The last two have a `value`.
    """

    kind: str
    name: str
    value: pa.Array | None


class ArrowCondition(NamedTuple):
    """A subexpression with no ``&``, ``|`` or ``~`` at its top, and the `comparison` that it is, if any."""

    steps: list[Step]
    comparison: Comparison | Combination | None

    def renamed(self, stored_name: Callable[[str], str]) -> tuple[list[Step], frozenset[str]]:
        """Return the steps with the columns' stored names, and the set of those names."""
        steps = []
        names = set()
        members = 0  # of a struct, which follow its own name
        before = None
        for step in self.steps:
            if step.kind == "field_ref" and members:
                members -= 1
            elif step.kind == "field_ref":
                if before is not None and before.kind == "nested_field_ref":
                    members = int(before.name) - 1
                step = step._replace(name=stored_name(step.name))
                names.add(step.name)
            steps.append(step)
            before = step
        return steps, frozenset(names)


def is_expression(where: Any) -> bool:
    if isinstance(where, str | bytes | list | tuple):
        return False
    pc = lazy_import("pyarrow.compute")
    return isinstance(where, pc.Expression)


def serialized(expression: Any) -> Serialized:
    """Serialise an expression, on a thread whose stack is deep enough for Arrow's recursion."""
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


class _Subtree(NamedTuple):
    """The subexpression in the steps ``first:stop``, and the `combination` that it is, if any."""

    first: int
    stop: int
    combination: Combination | None


def from_expression(data: Serialized) -> Combination | ArrowCondition:
    """Parse what `serialized` returned. A chain of ``|``, or of ``&``, becomes one combination."""
    pairs = _schema_metadata(data)
    values = pa.ipc.open_file(data).get_batch(0)
    steps = [
        Step(kind, name, values.column(int(name)) if kind in ("literal", "options") else None)
        for kind, name in pairs
    ]
    calls: list[int] = []  # the first step of each call whose arguments are being read
    arguments: list[list[_Subtree]] = [[]]  # the whole expression, and then those of each such call
    at = 0
    while at < len(steps):
        step = steps[at]
        stop = at + 1 + (int(step.name) if step.kind == "nested_field_ref" else 0)
        if step.kind == "call":
            calls.append(at)
            arguments.append([])
        elif step.kind == "end":
            first = calls.pop()
            combination = _combination(steps[first].name, arguments.pop(), steps)
            arguments[-1].append(_Subtree(first, stop, combination))
        elif step.kind != "options":
            arguments[-1].append(_Subtree(at, stop, None))
        at = stop
    return _condition(arguments[0][0], steps)


def _condition(subtree: _Subtree, steps: list[Step]) -> Combination | ArrowCondition:
    if subtree.combination is not None:
        return subtree.combination
    if subtree.stop - subtree.first > MAX_ARROW_STEPS:
        raise too_many_steps()
    own = steps[subtree.first : subtree.stop]
    return ArrowCondition(own, _comparison(own))


def too_many_steps() -> LimitError:
    return LimitError(
        f"the filter has more than {MAX_ARROW_STEPS:,} steps that are not plain comparisons of a column"
    )


def _combination(function: str, arguments: list[_Subtree], steps: list[Step]) -> Combination | None:
    """Return a call of ``~``, ``&`` or ``|`` as a flattened combination; any other call as None."""
    if function == "invert":
        return Combination("not", [_condition(arguments[0], steps)])
    operator = _JUNCTIONS.get(function)
    if operator is None:
        return None
    sides = []
    for argument in arguments:
        side = _condition(argument, steps)
        sides.append(side.parts if isinstance(side, Combination) and side.operator == operator else [side])
    shorter, longer = sorted(sides, key=len)
    longer += shorter
    check_count(len(longer))
    return Combination(operator, longer)


def _comparison(steps: list[Step]) -> Comparison | Combination | None:
    """Recognise a test of one column against literals, or return None."""
    function = steps[0].name
    inner = steps[1:-1]
    shape = [step.kind for step in inner]
    if function in _OPERATORS and shape in (["field_ref", "literal"], ["literal", "field_ref"]):
        column, literal = inner if shape[0] == "field_ref" else reversed(inner)
        operator = _OPERATORS[function] if shape[0] == "field_ref" else _MIRRORED[_OPERATORS[function]]
        return Comparison(column.name, operator, _scalar(literal))
    if function == "is_valid" and shape == ["field_ref"]:
        return Comparison(inner[0].name, "is not null", None)
    if shape != ["field_ref", "options"]:
        return None
    name = inner[0].name
    options = _scalar(inner[1])
    if function == "is_null" and not options["nan_is_null"].as_py():
        return Comparison(name, "is null", None)
    if function == "is_in" and options["null_matching_behavior"].as_py() == 0:  # a null finds nulls
        values = options["value_set"].values
        among = Comparison(name, "in", plain_list(values.drop_null()))
        return Combination("or", [among, Comparison(name, "is null", None)]) if values.null_count else among
    return None


def _scalar(step: Step) -> pa.Scalar:
    assert step.value is not None
    return step.value[0]


def _schema_metadata(data: bytes) -> list[tuple[str, str]]:
    """Read the pairs from the file's footer, a FlatBuffer: pyarrow's dictionary drops repeated keys."""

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


def to_expression(steps: list[Step]) -> Any:
    """Return the pyarrow expression that consists of these steps."""
    pc = lazy_import("pyarrow.compute")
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


def canonical_steps(steps: list[Step]) -> list[Any]:
    """Return steps as JSON that is the same in every process, whatever the order of a set in them."""
    return [[step.kind, step.name if step.value is None else _canonical_value(step.value)] for step in steps]


def _canonical_value(value: pa.Array) -> Any:
    if pa.types.is_struct(value.type):
        members = dict(zip([member.name for member in value.type], value.flatten(), strict=True))
        listed = members.pop("value_set", None)
        found = {name: _canonical_value(member) for name, member in members.items()}
        if listed is not None:
            items = listed.flatten()
            found["value_set"] = sorted(_canonical_value(items.take([at])) for at in range(len(items)))
        return found
    return f"{value.type} {pa.record_batch([value], ['']).serialize().hex().decode()}"
