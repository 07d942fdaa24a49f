"""The expression form of a filter, taken apart without recursion."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from distindex.errors import LimitError
from distindex.index.where.conditions import Combination, Comparison, check_count
from distindex.index.where.steps import Serialized, Step, read_steps
from distindex.index.where.values import plain_list

#: Steps in all the parts of one filter that are left to Arrow.
MAX_ARROW_STEPS = 2_000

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


class ArrowPart(NamedTuple):
    """A part of an expression with no ``&``, ``|`` or ``~`` at its top. It may be a plain `comparison`."""

    steps: list[Step]
    comparison: Comparison | Combination | None

    def renamed(self, stored_name: Callable[[str], str]) -> tuple[list[Step], frozenset[str]]:
        """The steps with the columns' stored names, and those names."""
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


@dataclass
class _Call:
    """A call whose arguments are being read. Its steps begin at `first`."""

    name: str
    first: int
    arguments: list["_Read"] = field(default_factory=list)


class _Read(NamedTuple):
    """The steps ``first:stop``, with their `combination` if they are one."""

    first: int
    stop: int
    combination: Combination | None


def from_expression(data: Serialized) -> Combination | ArrowPart:
    """Read what `serialized` gave. A chain of ``|``, or of ``&``, becomes one combination."""
    steps = read_steps(data)
    calls = [_Call("", 0)]
    at = 0
    while at < len(steps):
        step = steps[at]
        stop = at + 1 + (int(step.name) if step.kind == "nested_field_ref" else 0)
        if step.kind == "call":
            calls.append(_Call(step.name, at))
        elif step.kind == "end":
            call = calls.pop()
            calls[-1].arguments.append(_Read(call.first, stop, _combination(call, steps)))
        elif step.kind != "options":
            calls[-1].arguments.append(_Read(at, stop, None))
        at = stop
    return _condition(calls[0].arguments[0], steps)


def _condition(read: _Read, steps: list[Step]) -> Combination | ArrowPart:
    if read.combination is not None:
        return read.combination
    if read.stop - read.first > MAX_ARROW_STEPS:
        raise too_many_steps()
    own = steps[read.first : read.stop]
    return ArrowPart(own, _comparison(own))


def too_many_steps() -> LimitError:
    return LimitError(
        f"the filter has more than {MAX_ARROW_STEPS:,} steps that are not plain comparisons of a column"
    )


def _combination(call: _Call, steps: list[Step]) -> Combination | None:
    if call.name == "invert":
        return Combination("not", [_condition(call.arguments[0], steps)])
    operator = _JUNCTIONS.get(call.name)
    if operator is None:
        return None
    sides = []
    for argument in call.arguments:
        side = _condition(argument, steps)
        is_same = isinstance(side, Combination) and side.operator == operator
        sides.append(side.parts if isinstance(side, Combination) and is_same else [side])
    shorter, longer = sorted(sides, key=len)
    longer += shorter
    check_count(len(longer))
    return Combination(operator, longer)


def _comparison(steps: list[Step]) -> Comparison | Combination | None:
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
