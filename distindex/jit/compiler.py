"""Compile a kernel in two steps: its *body* to LLVM bitcode, then an *entry point* to machine code.

Left to itself, Numba optimises every function together with its callees and makes machine code for each, so
an inner loop is compiled again at every level of calls above it. Here a body stops at bitcode, and only a
kernel that Python calls is linked with its callees and optimised, as in link-time optimisation.

This leans on Numba's internals, so each part has to save two seconds of CPU or more of the first build and
query. The figures are in ``docs/compiling.md``.
"""

import copy
import gc
import itertools
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import compiler
from numba.core.bytecode import FunctionIdentity
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.targetconfig import ConfigStack
from numba.core.typeinfer import TypeInferer
from numba.core.types import RecursiveCall

_DEFAULT_FLAGS = {name: option.default for name, option in compiler.Flags.options.items()}


class Bitcode(NamedTuple):
    """The LLVM bitcode of a function and of all that it calls, each once."""

    modules: tuple[bytes, ...] = ()
    #: What Numba compiled unpatched, such as its runtime. Only the parts that `modules` use are linked.
    libraries: tuple[bytes, ...] = ()
    #: Numba's Python objects for the functions, which they need to raise some errors.
    environments: tuple[Any, ...] = ()
    #: Code that holds addresses of this process would be wrong in any other.
    holds_addresses: bool = False

    @classmethod
    def joined(cls, parts: list["Bitcode"]) -> "Bitcode":
        return cls(
            tuple(dict.fromkeys(module for part in parts for module in part.modules)),
            tuple(dict.fromkeys(library for part in parts for library in part.libraries)),
            tuple({one.env_name: one for part in parts for one in part.environments}.values()),
            any(part.holds_addresses for part in parts),
        )

    def link_into(self, module: Any, linkage: Any) -> None:
        """Add the functions to a module, with a linkage that says who else may call them."""
        for bitcode in (*self.modules, *self.libraries):
            module.link_in(llvm.parse_bitcode(bitcode))
        for function in _definitions(module):
            if function.linkage == llvm.Linkage.weak_odr:
                function.linkage = linkage


class Body(NamedTuple):
    """A kernel compiled for one signature, as other kernels call it."""

    signature: Any
    descriptor: Any  # Numba's, which names the function in the code
    counts_references: bool
    code: Bitcode


def compile_body(kernel: Any, types: tuple[Any, ...]) -> Body:
    """Type a kernel, and lower it and its callees to LLVM code."""
    flags = compiler.Flags()
    kernel.targetdescr.options.parse_as_flags(flags, kernel.targetoptions)
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.no_compile = True
    with _patched_numba(kernel.targetctx):
        done = compiler.compile_extra(
            kernel.typingctx, kernel.targetctx, kernel.py_func, types, None, flags, kernel.locals
        )
        code = Bitcode.joined([done.library.code, Bitcode(environments=(done.environment,))])
    done.fndesc.typemap = None  # these two are large, may not pickle, and have done their work
    done.fndesc.calltypes = None
    return Body(done.signature, done.fndesc, flags.nrt, code)


def compile_entry(kernel: Any, body: Body) -> Any:
    """Wrap a body for Python, optimise the whole, and load its machine code. Return a `CompileResult`."""
    # The wrapper adds constants to its environment, which the body's copy in the cache would lack.
    descriptor = copy.copy(body.descriptor)
    descriptor.env_name += ".entry"
    environment = Environment.from_fndesc(descriptor)
    with _patched_numba(kernel.targetctx):
        context = kernel.targetctx.subtarget(enable_nrt=body.counts_references)
        codegen = context.codegen()
        library = _EntryLibrary(codegen, kernel.__name__)
        library.enable_object_caching()
        library.add_linking_library(BodyLibrary(codegen, library.name, body.code))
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


class BodyLibrary(JITCodeLibrary):
    """Numba's code library for a function that only compiled code calls. It stops at bitcode."""

    def __init__(self, codegen: Any, name: str, code: Bitcode | None = None):
        super().__init__(codegen, name)
        self._environments: list[Any] = []
        self._code = code or Bitcode()
        self._finalized = code is not None

    @property
    def codegen(self) -> Any:
        return _DeferredCodegen(self._codegen, self._environments)

    @property
    def code(self) -> Bitcode:
        self._ensure_finalized()
        return Bitcode.joined([self._code, Bitcode(environments=tuple(self._environments))])

    def add_ir_module(self, module: Any) -> None:
        if module.name != "cfunc_wrapper":  # for callers in C, of which there are none
            super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Only shrink the code, and take out the reference counts that would keep loops from vectorising."""
        module.data_layout = self._codegen._data_layout
        for function in _definitions(module):
            passes = llvm.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.add_refprune_pass()
            passes.run(function, self._codegen._pass_builder())

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        for function in _definitions(self._final_module):
            if function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.weak_odr  # Numba repeats some helpers in many modules
        own = Bitcode((self._final_module.as_bitcode(),), holds_addresses=bool(self._dynamic_globals))
        self._code = Bitcode.joined([own, _code_of_callees(self)])
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Return 0, which tells Numba that there is no wrapper for Python to call."""
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """Return the bitcode as one module, for a caller that plain ``numba.njit`` compiles."""
        module = llvm.parse_assembly(str(self._codegen._create_empty_module(self.name)))
        self.code.link_into(module, llvm.Linkage.linkonce_odr)
        return module


class _EntryLibrary(JITCodeLibrary):
    """Numba's code library for the wrapper that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Leave the wrapper unoptimised: it is long, and spends its time in Python's own functions."""
        for function in _definitions(module):
            function.add_function_attribute("noinline")
            function.add_function_attribute("optnone")

    def finalize(self) -> None:
        # With all callers in sight, LLVM drops the many fields of a tuple that a callee never reads.
        _code_of_callees(self).link_into(self._final_module, llvm.Linkage.internal)
        self._linking_libraries.clear()
        super().finalize()

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _DeferredCodegen:
    """Wraps Numba's code generator, to collect the environments that it would write into machine code."""

    def __init__(self, codegen: Any, environments: list[Any]):
        self._codegen = codegen
        self._environments = environments

    def set_env(self, name: str, environment: Any) -> None:
        if environment.can_cache():
            self._environments.append(environment)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _code_of(library: Any) -> Bitcode:
    if isinstance(library, BodyLibrary):
        return library.code
    bitcode = library._get_module_for_linking().as_bitcode()
    return Bitcode(libraries=(bitcode,), holds_addresses=library.has_dynamic_globals)


def _code_of_callees(library: Any) -> Bitcode:
    return Bitcode.joined([_code_of(callee) for callee in dict.fromkeys(library._linking_libraries)])


# Patches to Numba, which last only while a kernel compiles


@contextmanager
def _patched_numba(context: Any) -> Iterator[None]:
    """Patch Numba for the length of a block. Its compiler lock keeps other threads from seeing that."""
    codegen = context.codegen()
    with global_compiler_lock, ExitStack() as stack:
        if "create_library" in vars(codegen):  # already patched, for the caller of this kernel
            yield
            return
        ordinary = codegen.create_library

        def create_library(name: str) -> Any:
            flags = ConfigStack.top_or_none()
            is_callee = flags is not None and flags.no_cpython_wrapper
            return BodyLibrary(codegen, name) if is_callee else ordinary(name)

        if gc.isenabled():  # the compiler makes millions of objects, and keeps most
            stack.callback(gc.enable)
            gc.disable()
        # These two only save time. Numba reads every flag, one by one, whenever it compares or hashes flags.
        _patch(stack, compiler.Flags, "values", lambda flags: _DEFAULT_FLAGS | flags._values)
        _patch(stack, TypeInferer, "resolve_call", _memoized(TypeInferer.resolve_call))
        # Bodies from several processes are linked by name, and the names of closures differ only in a number.
        _patch(stack, FunctionIdentity, "_unique_ids", itertools.count(secrets.randbits(60)))
        context.refresh()
        _patch(stack, codegen, "create_library", create_library)
        yield


def _patch(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    """Set an attribute of an object or a class until `stack` closes."""
    if name in vars(owner):
        stack.callback(setattr, owner, name, vars(owner)[name])
    else:
        stack.callback(delattr, owner, name)
    setattr(owner, name, value)


def _memoized(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Memoize the typing of calls. Type inference iterates to a fixed point, and types each in each round."""
    known: dict[Any, Any] = {}

    def resolve_call(inferer: Any, function: Any, args: Any, kws: Any) -> Any:
        if kws or isinstance(function, RecursiveCall):
            return resolve(inferer, function, args, kws)
        # The flags choose among the compiled versions of Numba's own functions.
        key = (function, *args, ConfigStack.top_or_none())
        if known.get(key) is None:
            known[key] = resolve(inferer, function, args, kws)
        return known[key]

    return resolve_call
