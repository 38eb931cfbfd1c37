"""Optimise a kernel once, together with its helpers.

Numba optimises each function with all that it calls, twice over, and makes machine code of the whole. For helpers
that lie five deep that is ten times the work, though only the kernel's machine code is ever run.
The methods that are replaced here are private to Numba. A test watches them.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# How Numba begins the name of the function through which Python calls a kernel.
_WRAPPER_PREFIX = "_ZN7cpython"


class _HelperLibrary(JITCodeLibrary):
    """Holds a helper's code unoptimised, ready to be linked into the kernels that call it."""

    def _optimize_final_module(self) -> None:
        """Do nothing: the helper is optimised as part of its kernel."""

    def _finalize_final_module(self) -> None:
        """Keep the functions for callers to copy, and give the JIT engine only the variable that Numba looks for."""
        self._finalized = True
        self._get_module_for_linking()
        names = [one.name for one in self._final_module.global_variables if "NumbaEnv" in one.name]
        self._final_module: Any = llvm.parse_assembly(
            "\n".join(f'@"{name}" = common global ptr null' for name in names)
        )
        super()._finalize_final_module()


class _KernelLibrary(JITCodeLibrary):
    """Holds a kernel's code with that of its helpers, and optimises the whole once."""

    def add_ir_module(self, module: Any) -> None:
        """Add the code, and keep its wrapper for Python from being inlined or optimised.

        The wrapper writes the records, so it must stay apart from code that takes them as constant.
        """
        for function in module.functions:
            if function.name.startswith(_WRAPPER_PREFIX):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        triple, processor, features = self.codegen.magic_tuple()
        machine = llvm.Target.from_triple(triple).create_target_machine(processor, features)
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        # Most loops are over a few parameters. Unrolled, they take longer to compile and are no faster.
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(self._final_module, builder)


class HelperCompiler(Compiler):
    """Compiles as Numba does, but into a `_HelperLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class KernelCompiler(Compiler):
    """Compiles as Numba does, but into a `_KernelLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        compiled = super().compile_extra(function)
        # Joined with its wrapper, a kernel could read a record before that is written, and give wrong numbers.
        if not (name := compiled.fndesc.llvm_cpython_wrapper_name).startswith(_WRAPPER_PREFIX):
            raise RuntimeError(
                f"Numba {numba.__version__} names its wrapper {name:.30}, which covercube does not know. Install a "
                "version of Numba that covercube asks for."
            )
        return compiled
