"""Structs: state that Python and compiled code both read and change in place.

A struct is declared like a dataclass, and compiled code gets it as one pointer. A field is

    a number     float, int, bool or an IntEnum; either side may assign to it
    an array     one of `optimizer.arrays`; assigning to it fills it
    a struct
    a routine    a `Callable[…]`, whose value is a `jit.Bound` or a `jit.InPython`

The last three are held by address, so a struct keeps them alive, and it pickles by their values.
"""

import ctypes
import enum
import inspect
import operator
import struct as packing
import typing
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from optimizer.arrays import ArraySpec, array_spec_of

T = TypeVar("T")
# For a field's value, it returns the object to keep alive and the machine words to store.
Packer = Callable[[Any], tuple[Any, tuple[int, ...]]]

ROUTINE_WORDS = ("code", "state", "python")
_NUMBERS: dict[type, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
_word_at = ctypes.c_int64.from_address
# In NumPy's C interface an array's address follows the object's head. `array.ctypes` is ten times as slow.
_DATA_OFFSET = object.__basicsize__


class Field(NamedTuple):
    annotation: Any
    offset: int
    within: int | None = None  # for a field of an inner struct, the offset of that struct's address


class Struct(ctypes.Structure):
    """The base class of every struct. `references` reads its class variables to compile accesses to it."""

    FIELDS: ClassVar[dict[str, Field]]
    METHODS: ClassVar[dict[str, Any]] = {}  # those that compiled code may call
    STATIC: ClassVar[Collection[str]] = ()  # those of them that do not take the struct
    CONSTANTS: ClassVar[dict[str, str]] = {}  # attributes whose text is part of the machine code
    UNUSED: ClassVar[Collection[str]] = ()  # attributes that were left out, to suggest for a misspelt one
    _defaults: ClassVar[dict[str, Any]]
    _packers: ClassVar[dict[str, Packer | None]]
    _format: ClassVar[packing.Struct]

    def __init__(self, **values: Any) -> None:
        values = self._defaults | values
        if len(values) != len(self._packers):
            raise TypeError(f"{type(self).__name__}: {sorted(values.keys() ^ self._packers.keys())}")
        contents: list[Any] = []
        for name, pack in self._packers.items():
            if pack:
                values[name], words = pack(values[name])
                contents += words
            else:
                contents.append(values[name])
        self._held = values
        self._format.pack_into(self, 0, *contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), {name: getattr(self, name) for name in self._packers})


@dataclass_transform(kw_only_default=True)
def struct(cls: type[T]) -> type[T]:
    """Turn a class with annotated fields into a struct."""
    members = {key: value for key, value in vars(cls).items() if key not in ("__dict__", "__weakref__")}
    return declare(cls.__name__, inspect.get_annotations(cls), members)


def declare(name: str, annotations: dict[str, Any], members: dict[str, Any]) -> Any:
    """Make a struct class from its fields' annotations, and from its defaults and methods in `members`."""
    defaults = {key: members.pop(key) for key in annotations if key in members}
    packers = {}
    slots = {}
    format = ""
    for key, annotation in annotations.items():
        ctype, count, packers[key] = _storage(annotation)
        format += f"{count}{ctype._type_}"
        slots[key] = (f"_{key}_", ctype * count) if packers[key] else (key, ctype)
        if packers[key]:
            members[key] = _held_property(key)
    members |= {"_defaults": defaults, "_packers": packers, "_format": packing.Struct(format)}
    cls: Any = type(name, (Struct,), members | {"_fields_": list(slots.values())})
    cls.FIELDS = {key: Field(annotations[key], getattr(cls, slot).offset) for key, (slot, _) in slots.items()}
    return cls


def expose_field(cls: Any, inner: str, name: str) -> None:
    """Make `s.name` an alias of the number `s.inner.name`, in Python and in compiled code."""
    holder = cls.FIELDS[inner]
    cls.FIELDS[name] = holder.annotation.FIELDS[name]._replace(within=holder.offset)

    def put(s: Any, value: Any) -> None:
        setattr(getattr(s, inner), name, value)

    setattr(cls, name, property(operator.attrgetter(f"{inner}.{name}"), put))


def copy_of(source: T) -> T:
    """Return a shallow copy of a struct, which shares its arrays and inner structs."""
    return type(source)(**{name: getattr(source, name) for name in source._packers})  # type: ignore[attr-defined]


def overwrite(target: Any, source: Any) -> None:
    """Copy all fields from `source` into `target`, which keeps its address.

    Compiled code assumes that a field's array never changes, so it must return before it uses `target` again.
    """
    target.__init__(**{name: getattr(source, name) for name in source._packers})


def is_struct(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Struct)


def is_routine(annotation: Any) -> bool:
    return typing.get_origin(annotation) is Callable


def _held_property(name: str) -> property:
    def fill(self: Any, array: Any) -> None:
        self._held[name][...] = array

    return property(lambda self: self._held[name], fill)


def _rebuilt(cls: Any, values: dict[str, Any]) -> Any:
    return cls(**values)


def _storage(annotation: Any) -> tuple[Any, int, Packer | None]:
    """Return a field's C type, the number of such values that it takes, and its packer if it needs one."""
    if spec := array_spec_of(annotation):
        return ctypes.c_int64, 1 + spec.ndim, _array_packer(spec)
    if is_struct(annotation):
        return ctypes.c_int64, 1, lambda inner: (inner, (ctypes.addressof(inner),))
    if is_routine(annotation):
        parameters, result = typing.get_args(annotation)
        return (
            ctypes.c_int64,
            len(ROUTINE_WORDS),
            lambda routine: (routine, routine.words((*parameters, result))),
        )
    return _NUMBERS[int if issubclass(annotation, enum.IntEnum) else annotation], 1, None


def _array_packer(spec: ArraySpec) -> Packer:
    def pack(array: Any) -> tuple[Any, tuple[int, ...]]:
        # An array that was unpickled may be read-only.
        if not (array.dtype == spec.dtype and array.flags.carray):
            array = np.array(array, spec.dtype, order="C")
        return array, (_word_at(id(array) + _DATA_OFFSET).value, *array.shape)

    return pack
