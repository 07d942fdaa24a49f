"""Machine code is made once, for a kernel that Python calls, from the LLVM code of all that it calls.

Left to itself, Numba optimises every function together with its callees and makes machine code of them all,
so an inner loop is compiled again at each level of calls above it.
"""

from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary


class Code(NamedTuple):
    """The LLVM bitcode of a function and of all that it calls, each once."""

    modules: tuple[bytes, ...] = ()
    #: What Numba compiled in its own way, such as its runtime. Only what `modules` use of it is linked.
    libraries: tuple[bytes, ...] = ()
    #: Numba's Python objects for the functions, which they need to raise some errors.
    environments: tuple[Any, ...] = ()
    #: Code that holds addresses of this process would be wrong in any other.
    holds_addresses: bool = False

    @classmethod
    def joined(cls, parts: list["Code"]) -> "Code":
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


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _code_of(library: Any) -> Code:
    if isinstance(library, Callee):
        return library.code
    bitcode = library._get_module_for_linking().as_bitcode()
    return Code(libraries=(bitcode,), holds_addresses=library.has_dynamic_globals)


def _code_of_callees(library: Any) -> Code:
    return Code.joined([_code_of(callee) for callee in dict.fromkeys(library._linking_libraries)])


class _Unloaded:
    """Stands for Numba's code generator, which would write to machine code that does not exist."""

    def __init__(self, codegen: Any, environments: list[Any]):
        self._codegen = codegen
        self._environments = environments

    def set_env(self, name: str, environment: Any) -> None:
        if environment.can_cache():
            self._environments.append(environment)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


class Callee(JITCodeLibrary):
    """The library of a function that only compiled code calls. It stops short of machine code."""

    def __init__(self, codegen: Any, name: str, code: Code | None = None):
        super().__init__(codegen, name)
        self._environments: list[Any] = []
        self._code = code or Code()
        self._finalized = code is not None

    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen, self._environments)

    @property
    def code(self) -> Code:
        self._ensure_finalized()
        return Code.joined([self._code, Code(environments=tuple(self._environments))])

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
        own = Code((self._final_module.as_bitcode(),), holds_addresses=bool(self._dynamic_globals))
        self._code = Code.joined([own, _code_of_callees(self)])
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Numba asks for the wrapper that Python would call, and takes 0 to mean that there is none."""
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """For callers that Numba compiles in its own way."""
        module = llvm.parse_assembly(str(self._codegen._create_empty_module(self.name)))
        self.code.link_into(module, llvm.Linkage.linkonce_odr)
        return module


class Entry(JITCodeLibrary):
    """The library of a wrapper that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        """The wrapper is long, and spends its time in Python's own functions, so it is left as it is."""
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
