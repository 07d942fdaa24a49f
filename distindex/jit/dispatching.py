"""A kernel as Python and Numba see it: for each signature, found in memory or on disk, or else compiled."""

from collections.abc import Callable
from typing import Any

from numba.core import sigutils, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from distindex.jit import foresight
from distindex.jit.cache import KernelCache
from distindex.jit.compiling import Body, compile_body, compile_entry
from distindex.jit.linking import Callee
from distindex.jit.notice import announce

Types = tuple[Any, ...]


def _types_of(signature: Any) -> Types:
    return tuple(sigutils.normalize_signature(signature)[0])


class Kernel(CPUDispatcher):
    """Its `signatures` are those with which Python has called it. It cannot call itself."""

    def __init__(self, function: Callable[..., Any], locals: Any = None, targetoptions: Any = None):
        super().__init__(function, locals, targetoptions)
        self._stored = KernelCache(function, self.targetctx)
        self._bodies: dict[Types, Body] = {}
        self._need_literals: set[Types] = set()

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        """What to run when Python calls with new types."""
        if foresight.is_skipped(self):
            return self.py_func
        return super()._compile_for_args(*arguments, **named)

    def compile(self, signature: Any) -> Any:
        given = _types_of(signature)
        with global_compiler_lock:
            if given not in self.overloads:
                entry = self._stored.entry(given)
                (self._cache_misses if entry is None else self._cache_hits)[given] += 1
                self.add_overload(entry or self._new_entry(given))
            return self.overloads[given].entry_point

    def _new_entry(self, given: Types) -> Any:
        announce()
        foresight.begin()
        with self._stored.claimed(given):
            entry = self._stored.entry(given)  # another process may have been at it
            if entry is None:
                entry = compile_entry(self, self._body(given))
                self._stored.save_entry(given, entry)
        return entry

    def _body(self, given: Types) -> Body:
        if given not in self._bodies:
            body = self._stored.body(given)
            if body is None:
                with self._compiling_counter:
                    body = compile_body(self, given)
                self._stored.save_body(given, body)
            library = Callee(self.targetctx.codegen(), self.__name__, body.code)
            self.targetctx.insert_user_function(body.descriptor, body.descriptor, [library])
            self._bodies[given] = body
        return self._bodies[given]

    def _body_for_call(self, given: Types) -> Body:
        """Numba would compile once for each constant argument. LLVM folds those in by itself."""
        plain = tuple(unliteral(one) for one in given)
        if plain != given and plain not in self._need_literals:
            try:
                return self._body(plain)
            except Exception:  # an intrinsic that wants a constant can fail in any way
                self._need_literals.add(plain)
        return self._body(given)

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """How Numba types a call from compiled code."""
        parameters, given = self.fold_argument_types(arguments, named)
        with global_compiler_lock:
            signature = self._body_for_call(tuple(given)).signature
        return typing.make_concrete_template(self.__name__, self.__name__, [signature]), parameters, given, {}

    def get_overload(self, signature: Any) -> Any:
        """The key under which Numba then finds the code to call."""
        return self._bodies[_types_of(signature)].descriptor
