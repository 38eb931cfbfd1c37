"""How kernels are compiled, where they are cached, and how they call a model's generated functions."""

import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import event
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, overload

from covercube.errors import notify
from covercube.numerics.cache import MachineCode
from covercube.numerics.pipeline import HelperCompiler, KernelCompiler
from covercube.numerics.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so Numba's reference counting is switched off. It would otherwise cost two
# atomic operations for every array in every call. Numba has no public switch for that; a test watches this one.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler, **_OPTIONS}
_DOUBLES = numba.types.CPointer(numba.float64)
# What `call` can reach: a function of four arrays and a count, which returns a number.
_CALLABLE = numba.float64(_DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, numba.intp)
# Machine code lives only as long as its C function does.
_KEPT: list[Any] = []
# The identities of the kernels that take long to compile.
_ANNOUNCED: set[int] = set()


class _Announcer(event.Listener):
    """Explains the first long wait. A worker's threads stay silent."""

    spoke = False

    def on_start(self, started: Any) -> None:
        # Numba tells every listener of every compilation in the process, other people's too.
        is_ours = id(started.data["dispatcher"]) in _ANNOUNCED
        if is_ours and not self.spoke and threading.current_thread() is threading.main_thread():
            self.spoke = True
            notify("Compiling. This takes 10 to 20 seconds, and the result is kept for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _machine_code(function: Callable[..., Any], sources: str) -> MachineCode:
    return MachineCode(f"{function.__module__} {function.__qualname__} {function.__code__.co_firstlineno} {sources}")


def _sources(function: Callable[..., Any]) -> str:
    """A hash of all that a function may call: the modules that its own imports, and that they import in turn."""
    return source_digest(Path(function.__code__.co_filename))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code."""
    compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    # Numba has no public way to give a function another cache; a test watches this one.
    compiled._cache = _machine_code(function, _sources(function))
    if function.__module__.startswith("covercube.families"):
        _ANNOUNCED.add(id(compiled))
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_HELPER)(function))


def inlined(function: Function) -> Function:
    """A helper so small or so hot that it is always copied into its caller."""
    return cast(Function, numba.njit(forceinline=True, **_HELPER)(function))


def summing(function: Function) -> Function:
    """A small helper whose sums may be taken in any order, so that the processor adds several terms at once."""
    return cast(Function, numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_HELPER)(function))


def fused(function: Function) -> Function:
    """A small helper in which a product and a sum may be rounded once, as one instruction."""
    return cast(Function, numba.njit(forceinline=True, fastmath={"contract"}, **_HELPER)(function))


def hook(default: Function) -> Function:
    """Let compiled code call the method of this name on a named tuple's class, or else `default`."""

    def choose(owner: Any, *_: Any) -> Any:
        return getattr(owner.instance_class, default.__name__, default)

    overload(default, strict=False, jit_options=_HELPER)(choose)
    return default


@cache
def address_of(function: Callable[..., float]) -> int:
    """Compile one of covercube's own functions to a C function that `call` can reach."""
    _KEPT.append(_c_function(function, _sources(function)))
    return int(_KEPT[-1].address)


def generated(function: Callable[..., float]) -> Any:
    """Compile a model's function (point, constants, rows, out, n) to a C function that `call` can reach."""
    return _c_function(function, function.__globals__["SOURCE_DIGEST"])


def _c_function(function: Callable[..., float], sources: str) -> Any:
    """As numba.cfunc, which would compile before the cache could be set."""
    signature = (_CALLABLE.args, _CALLABLE.return_type)
    compiled: Any = CFunc(function, signature, locals={}, options={"error_model": "numpy"})
    compiled._cache = _machine_code(function, sources)
    compiled.compile()
    return compiled


@intrinsic
def call(_: Any, address: Any, point: Any, constants: Any, rows: Any, out: Any, n: Any) -> Any:
    """Call the C function at `address` on four contiguous float arrays.

    An address is a plain integer to Numba, so a kernel is compiled once and serves every model.
    """
    arrays = (point, constants, rows, out)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(arrays, values[1:5], strict=True)
        ]
        shape = ir.FunctionType(ir.DoubleType(), [*(pointer.type for pointer in pointers), values[5].type])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), [*pointers, values[5]])

    return numba.float64(numba.intp, *arrays, numba.intp), emit
