"""Lets compiled code pass a named tuple by address, as C passes a pointer to a struct.

Numba passes a tuple as all its numbers, seven or more for each array. For a likelihood with its workspace that is
hundreds of arguments in every call, and most of the time that compiling takes.
"""

import hashlib
import inspect
from pathlib import Path
from typing import Any, TypeVar

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from covercube.numerics.sources import source_digest

Class = TypeVar("Class", bound=type)

_ADDRESS = ir.IntType(8).as_pointer()


class _RecordType(types.Type):
    """Numba's type for a record: a pointer to a struct whose fields have the types `members`.

    Its name holds a hash of the source behind the class's methods. A kernel that calls those through hooks need not
    import them, and would otherwise keep its cached machine code when they change.
    """

    def __init__(self, instance_class: Any, source: str, members: tuple[Any, ...]) -> None:
        self.instance_class = instance_class
        self.members = members
        super().__init__(f"{instance_class.__name__}.{source}({', '.join(map(str, members))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """One class can hold fields of different types, and the linker must tell their machine code apart."""
        return f"{self.instance_class.__name__}_{hashlib.sha256(self.name.encode()).hexdigest()[:12]}", ()

    def layout(self, context: Any) -> Any:
        return ir.LiteralStructType([context.get_value_type(member) for member in self.members])


def record(cls: Class) -> Class:
    """Mark a named tuple as passed by address. Compiled code can read its fields, but not unpack or make one."""
    source = source_digest(Path(inspect.getfile(cls)))
    typeof_impl.register(cls)(lambda value, _: _RecordType(cls, source, tuple(map(typeof, value))))
    return cls


register_model(_RecordType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells Numba the type of each field of a record."""

    key = _RecordType

    def generic_resolve(self, record_type: _RecordType, name: str) -> Any:
        return dict(zip(record_type.instance_class._fields, record_type.members, strict=True)).get(name)


@unbox(_RecordType)
def _from_python(record_type: _RecordType, value: Any, boxing: Any) -> Any:
    """Copy a named tuple to a struct, which lies on the stack for as long as the kernel runs."""
    builder = boxing.builder
    pointer = cgutils.alloca_once(builder, record_type.layout(boxing.context))
    has_failed = cgutils.false_bit
    for index, member in enumerate(record_type.members):
        field = boxing.unbox(member, boxing.pyapi.tuple_getitem(value, index))
        builder.store(field.value, cgutils.gep_inbounds(builder, pointer, 0, index))
        has_failed = builder.or_(has_failed, field.is_error)
    return NativeValue(builder.bitcast(pointer, _ADDRESS), has_failed)


@lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, record_type: _RecordType, address: Any, name: str) -> Any:
    """Emit the code for `record.name`."""
    pointer = builder.bitcast(address, record_type.layout(context).as_pointer())
    index = record_type.instance_class._fields.index(name)
    return _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, index))


def _load_constant(builder: Any, pointer: Any) -> Any:
    """Emit loads that are marked invariant, so that a loop need not repeat them after each write to an array."""
    value_type = pointer.type.pointee
    if not isinstance(value_type, ir.Aggregate):
        number = builder.load(pointer)
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number
    aggregate = ir.Constant(value_type, ir.Undefined)
    for index in range(len(value_type)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, index))
        aggregate = builder.insert_value(aggregate, part, index)
    return aggregate
