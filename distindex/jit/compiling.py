"""A kernel is compiled in two steps: its *body*, which other kernels call, and an *entry* for Python."""

import copy
import itertools
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numba.core import compiler
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.targetconfig import ConfigStack

from distindex.jit.linking import Callee, Code, Entry
from distindex.jit.shortcuts import replaced, shortcuts


class Body(NamedTuple):
    """A kernel for one signature, as LLVM code."""

    signature: Any
    descriptor: Any  # Numba's, which names the function in the code
    counts_references: bool
    code: Code


@contextmanager
def _our_way(context: Any) -> Iterator[None]:
    """Change how Numba compiles, and change it back. Its lock keeps other threads' functions out."""
    codegen = context.codegen()
    with global_compiler_lock:
        if "create_library" in vars(codegen):  # for a callee of the kernel that is being compiled
            yield
            return
        ordinary = codegen.create_library

        def create_library(name: str) -> Any:
            flags = ConfigStack.top_or_none()
            return Callee(codegen, name) if flags is not None and flags.no_cpython_wrapper else ordinary(name)

        # Bodies from several processes are linked by name, and the names of closures differ only in a number.
        numbers = itertools.count(secrets.randbits(60))
        with shortcuts(context), replaced(FunctionIdentity, "_unique_ids", numbers):
            context.refresh()
            with replaced(codegen, "create_library", create_library):
                yield


def compile_body(kernel: Any, types: tuple[Any, ...]) -> Body:
    """Type a kernel, and lower it and its callees to LLVM code."""
    flags = compiler.Flags()
    kernel.targetdescr.options.parse_as_flags(flags, kernel.targetoptions)
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.no_compile = True
    with _our_way(kernel.targetctx):
        done = compiler.compile_extra(
            kernel.typingctx, kernel.targetctx, kernel.py_func, types, None, flags, kernel.locals
        )
        code = Code.joined([done.library.code, Code(environments=(done.environment,))])
    done.fndesc.typemap = None  # these two are large, may not pickle, and have done their work
    done.fndesc.calltypes = None
    return Body(done.signature, done.fndesc, flags.nrt, code)


def compile_entry(kernel: Any, body: Body) -> Any:
    """Wrap a body for Python, optimise the whole, and load its machine code. Gives a `CompileResult`."""
    # The wrapper adds constants to its environment, which the body's copy in the cache would lack.
    descriptor = copy.copy(body.descriptor)
    descriptor.env_name += ".entry"
    environment = Environment.from_fndesc(descriptor)
    with _our_way(kernel.targetctx):
        context = kernel.targetctx.subtarget(enable_nrt=body.counts_references)
        codegen = context.codegen()
        library = Entry(codegen, kernel.__name__)
        library.enable_object_caching()
        library.add_linking_library(Callee(codegen, library.name, body.code))
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, descriptor, environment, None, release_gil=True)
        entry_point = context.get_executable(library, descriptor, environment)
        for other in body.code.environments:
            codegen.set_env(other.env_name, other)
    return compiler.compile_result(
        typing_context=kernel.typingctx,
        target_context=context,
        entry_point=entry_point,
        library=library,
        signature=body.signature,
        fndesc=descriptor,
        environment=environment,
        objectmode=False,
        lifted=(),
        reload_init=[],
    )
