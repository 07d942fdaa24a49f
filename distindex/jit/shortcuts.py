"""Quicker ways to what Numba works out again and again. None changes the code that it makes."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from numba.core import ir, types
from numba.core.base import BaseContext
from numba.core.compiler import Flags
from numba.core.targetconfig import ConfigStack
from numba.core.typeinfer import TypeInferer

_DEFAULTS = {name: option.default for name, option in Flags.options.items()}
_ABSENT = object()
_HOLD_NO_VARIABLES = frozenset({str, int, type(None), ir.Loc, ir.Const, ir.Global})


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give an object or a class another attribute for a while."""
    before = vars(owner).get(name, _ABSENT)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if before is _ABSENT:
            delattr(owner, name)
        else:
            setattr(owner, name, before)


def _remembering_calls(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Type inference goes round a function until nothing changes, and types each operator anew each time."""
    known: dict[Any, Any] = {}

    def resolve_call(inferer: Any, function: Any, args: Any, kws: Any) -> Any:
        if kws or isinstance(function, types.RecursiveCall):
            return resolve(inferer, function, args, kws)
        # The flags choose among the compiled versions of Numba's own functions.
        key = (function, *args, ConfigStack.top_or_none())
        if known.get(key) is None:
            known[key] = resolve(inferer, function, args, kws)
        return known[key]

    return resolve_call


def _variables_in(instruction: Any, fields: Any) -> list[Any]:
    """Every pass asks this of every instruction, and Numba makes a call and a list for each field."""
    if isinstance(fields, dict):
        fields = fields.values()
    elif not isinstance(fields, (list, tuple)):
        fields = (fields,)
    found = []
    for field in fields:
        if type(field) in _HOLD_NO_VARIABLES:
            continue
        if isinstance(field, ir.Var):
            found.append(field)
        elif isinstance(field, ir.Inst):
            found += field.list_vars()
        elif isinstance(field, (list, tuple, dict)):
            found += _variables_in(instruction, field)
    return found


@contextmanager
def shortcuts(context: Any) -> Iterator[None]:
    """Only under Numba's compiler lock, which keeps other code from seeing these."""
    size_of = cache(context.get_abi_sizeof)  # it parses a module for each variable
    with ExitStack() as stack:
        if gc.isenabled():  # the compiler makes millions of objects, and keeps most
            stack.callback(gc.enable)
            gc.disable()
        stack.enter_context(replaced(BaseContext, "get_abi_sizeof", staticmethod(size_of)))
        stack.enter_context(replaced(ir.Inst, "_rec_list_vars", _variables_in))
        stack.enter_context(replaced(Flags, "values", lambda flags: _DEFAULTS | flags._values))
        stack.enter_context(
            replaced(TypeInferer, "resolve_call", _remembering_calls(TypeInferer.resolve_call))
        )
        yield
