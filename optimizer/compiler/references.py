"""The Numba extension for `structs`: it lets compiled code take a struct, use its fields and call its routines.

A struct is passed as one pointer. A *routine* is a field that holds a function pointer, as three machine
words: the address of its code, that of its bound state, and a Python function to fall back on.
"""

import ctypes
import enum
import functools
import typing
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import NativeValue, lower_builtin, models, register_model, unbox
from numba.np.arrayobj import populate_array

from optimizer.arrays import array_spec_of
from optimizer.compiler.structs import ROUTINE_WORDS, is_routine, is_struct

_WORD = ir.IntType(64)
_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean, None: types.none}


class Reference(types.Type):
    """The Numba type of a pointer to a struct."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(cls.__name__)

    @property
    def key(self) -> Any:
        return self.cls


class Routine(types.Opaque, types.Callable):
    """The Numba type of a pointer to a routine's three words."""

    def __init__(self, annotation: Any) -> None:
        parameters, result = typing.get_args(annotation)
        self.signature = numba_type(result)(*map(numba_type, parameters))
        super().__init__(f"routine{self.signature}")

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self.signature.replace(recvr=self)

    def get_call_signatures(self) -> Any:
        return [self.signature], False

    def get_impl_key(self, signature: Any) -> Any:
        return Routine


register_model(Reference)(models.OpaqueModel)
register_model(Routine)(models.OpaqueModel)


def numba_type(annotation: Any) -> Any:
    """Return the Numba type for a Python annotation."""
    if spec := array_spec_of(annotation):
        return types.Array(from_dtype(spec.dtype), spec.ndim, "C")
    if is_struct(annotation):
        return Reference(annotation)
    if is_routine(annotation):
        return Routine(annotation)
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([numba_type(part) for part in typing.get_args(annotation)])
    if isinstance(annotation, type) and issubclass(annotation, enum.IntEnum):
        return types.IntEnumMember(annotation, types.int64)
    return _NUMBERS[annotation]


@unbox(Reference)
def _unbox(kind: Reference, instance: Any, c: Any) -> Any:
    """Emit the code that turns a Python struct into its address, through the buffer protocol."""
    view = c.pyapi.alloca_buffer()
    failed = c.pyapi.get_buffer(instance, view)
    with cgutils.if_likely(c.builder, cgutils.is_null(c.builder, failed)):
        c.pyapi.release_buffer(view)
    address = c.builder.load(c.builder.bitcast(view, cgutils.voidptr_t.as_pointer()))
    return NativeValue(address, is_error=cgutils.is_not_null(c.builder, failed))


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        if name in kind.cls.CONSTANTS:
            return types.literal(kind.cls.CONSTANTS[name])
        if name in kind.cls.METHODS:
            if name in kind.cls.STATIC:
                return types.Dispatcher(kind.cls.METHODS[name])
            return types.BoundFunction(_method(kind, name), kind)
        field = kind.cls.FIELDS.get(name)
        return field and numba_type(field.annotation)


@functools.cache
def _method(kind: Reference, name: str) -> type:
    function = types.Dispatcher(kind.cls.METHODS[name])

    class _Typing(templates.AbstractTemplate):
        key = kind, name

        def generic(self, arguments: Any, keywords: Any) -> Any:
            signature: Any = function.get_call_type(self.context, (kind, *arguments), keywords)
            return signature.as_method()

    @lower_builtin(_Typing.key, kind, types.VarArg(types.Any))
    def _call_method(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(function, signature)(builder, arguments)

    return _Typing


@imputils.lower_getattr_generic(Reference)
def _get_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    if name not in kind.cls.FIELDS:
        return context.get_dummy_value()  # a constant or a static method, whose type says it all
    place, field = _locate(builder, kind, pointer, name)
    if isinstance(field, types.Array):
        return _array_at(context, builder, field, place)
    if isinstance(field, Reference):
        inner = _fixed_word(builder, place, 0, cgutils.voidptr_t)
        # So that its fields may be loaded ahead of a branch that needs them.
        inner.set_metadata("dereferenceable", builder.module.add_metadata([_WORD(ctypes.sizeof(field.cls))]))
        inner.set_metadata("align", builder.module.add_metadata([_WORD(8)]))
        return inner
    if isinstance(field, Routine):
        return place
    return context.unpack_value(
        builder, field, builder.bitcast(place, context.get_data_type(field).as_pointer())
    )


@imputils.lower_setattr_generic(Reference)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    place, field = _locate(builder, signature.args[0], arguments[0], name)
    value = context.cast(builder, arguments[1], signature.args[1], field)
    if isinstance(field, types.Array):
        # As `array[:] = value`, which also makes `s.array *= 2` work.
        target = _array_at(context, builder, field, place)
        context.compile_internal(builder, _fill, types.none(field, field), [target, value])
    else:
        context.pack_value(
            builder, field, value, builder.bitcast(place, context.get_data_type(field).as_pointer())
        )


def _fill(target: Any, source: Any) -> None:
    if source.shape != target.shape:
        raise ValueError("the shapes differ")
    for j in range(target.size):
        target.flat[j] = source.flat[j]


def _locate(builder: Any, kind: Reference, pointer: Any, name: str) -> tuple[Any, Any]:
    """Return the address and the Numba type of a field."""
    field = kind.cls.FIELDS[name]
    if field.within is not None:
        pointer = _fixed_word(builder, builder.gep(pointer, [_WORD(field.within)]), 0, cgutils.voidptr_t)
    return builder.gep(pointer, [_WORD(field.offset)], inbounds=True), numba_type(field.annotation)


def _fixed_word(builder: Any, place: Any, index: int, kind: Any = _WORD) -> Any:
    """Load a word that is marked as invariant, so that LLVM need not load it again after every store in a loop."""
    word = builder.load(builder.gep(builder.bitcast(place, kind.as_pointer()), [_WORD(index)], inbounds=True))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _array_at(context: Any, builder: Any, kind: Any, place: Any) -> Any:
    """Build a Numba array from a field's words: the address of the data, and then the shape."""
    array = context.make_array(kind)(context, builder)
    shape = [_fixed_word(builder, place, 1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = _fixed_word(builder, place, 0, array.data.type)
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


@lower_builtin(Routine, Routine, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call of a routine: of its machine code, or of its Python function if there is no code or the
    code raises.
    """
    (routine, *kinds) = signature.args
    (place, *values) = arguments
    result_kind = routine.signature.return_type
    convention = context.call_conv
    code, state, python = (
        _fixed_word(builder, place, k, cgutils.voidptr_t) for k in range(len(ROUTINE_WORDS))
    )
    result = cgutils.alloca_once(builder, context.get_value_type(result_kind))
    pending = cgutils.alloca_once_value(builder, cgutils.true_bit)

    with cgutils.if_likely(builder, cgutils.is_not_null(builder, code)):
        with_state = [types.voidptr, *kinds]
        function = builder.bitcast(code, convention.get_function_type(result_kind, with_state).as_pointer())
        status, value = convention.call_function(builder, function, result_kind, with_state, [state, *values])
        again = builder.and_(status.is_user_exc, cgutils.is_not_null(builder, python))
        with cgutils.if_unlikely(builder, builder.and_(status.is_error, builder.not_(again))):
            convention.return_status_propagate(builder, status)
        builder.store(value, result)
        builder.store(again, pending)

    with cgutils.if_unlikely(builder, builder.load(pending)):
        numbers = [pair for pair in zip(kinds, values, strict=True) if pair[0] in _NUMBERS.values()]
        builder.store(_call_python(context, builder, python, numbers, result_kind), result)
    return builder.load(result)


def _call_python(context: Any, builder: Any, function: Any, numbers: list[Any], result_kind: Any) -> Any:
    api = context.get_python_api(builder)
    boxed = [api.from_native_value(kind, value) for kind, value in numbers]
    returned = api.call_function_objargs(function, boxed)
    for argument in boxed:
        api.decref(argument)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
        context.call_conv.return_exc(builder)
    result = api.to_native_value(getattr(result_kind, "dtype", result_kind), returned)
    api.decref(returned)
    with cgutils.if_unlikely(builder, result.is_error):
        context.call_conv.return_exc(builder)
    return result.value
