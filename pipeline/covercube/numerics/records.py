"""Named tuples that compiled code passes by address.

Numba passes a tuple as all its numbers, seven or more for each array. For a likelihood with its work space that is
hundreds of arguments in every call, and most of the time that compiling takes.
"""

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

Class = TypeVar("Class", bound=type)

_ADDRESS = ir.IntType(8).as_pointer()


class _RecordType(types.Type):
    def __init__(self, instance_class: Any, members: tuple[Any, ...]) -> None:
        self.instance_class = instance_class
        self.members = members
        super().__init__(f"{instance_class.__module__}.{instance_class.__name__}({', '.join(map(str, members))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.instance_class.__name__, ()

    def layout(self, context: Any) -> Any:
        return ir.LiteralStructType([context.get_value_type(member) for member in self.members])


def record(cls: Class) -> Class:
    """Compiled code can read the fields of such a named tuple by name. It cannot unpack one, or make one."""
    typeof_impl.register(cls)(lambda value, _: _RecordType(cls, tuple(map(typeof, value))))
    return cls


register_model(_RecordType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return dict(zip(kind.instance_class._fields, kind.members, strict=True)).get(name)


@unbox(_RecordType)
def _from_python(kind: _RecordType, value: Any, boxing: Any) -> Any:
    """The record lies on the stack for as long as the kernel runs."""
    builder = boxing.builder
    place = cgutils.alloca_once(builder, kind.layout(boxing.context))
    has_failed = cgutils.false_bit
    for index, member in enumerate(kind.members):
        field = boxing.unbox(member, boxing.pyapi.tuple_getitem(value, index))
        builder.store(field.value, cgutils.gep_inbounds(builder, place, 0, index))
        has_failed = builder.or_(has_failed, field.is_error)
    return NativeValue(builder.bitcast(place, _ADDRESS), has_failed)


@lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, kind: _RecordType, address: Any, name: str) -> Any:
    place = builder.bitcast(address, kind.layout(context).as_pointer())
    return _load_constant(builder, cgutils.gep_inbounds(builder, place, 0, kind.instance_class._fields.index(name)))


def _load_constant(builder: Any, place: Any) -> Any:
    """Each number is marked as unchanging, so that a loop need not read it again after every write to an array."""
    kind = place.type.pointee
    if not isinstance(kind, ir.Aggregate):
        number = builder.load(place)
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number
    whole = ir.Constant(kind, ir.Undefined)
    for index in range(len(kind)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, place, 0, index))
        whole = builder.insert_value(whole, part, index)
    return whole
