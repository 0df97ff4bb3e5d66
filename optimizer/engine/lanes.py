"""Blocks of four floats that are loaded, added, scaled and stored as one SIMD value.

The compiler vectorises long loops by itself, but the rows of a triangular matrix are short, and
it would spend most of each on its checks and its scalar remainder. On a CPU with narrower
registers LLVM splits a block; the results are the same.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Block(types.Type):
    def __init__(self) -> None:
        super().__init__("Block")


_BLOCK = _Block()
register_model(_Block)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _BLOCK(array, types.intp), emit


def _store(_: Any, array: Any, index: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _BLOCK), emit


load: Any = intrinsic(_load)  # load(array, j) is array[j : j + LANES]
store: Any = intrinsic(_store)  # store(array, j, block) writes it there


@type_callable(operator.add)
def _type_of_sum(_: Any) -> Any:
    return lambda left, right: _BLOCK if left == right == _BLOCK else None


@lower_builtin(operator.add, _Block, _Block)
def _sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments)


@type_callable(operator.mul)
def _type_of_multiple(_: Any) -> Any:
    return lambda block, number: _BLOCK if (block, number) == (_BLOCK, types.float64) else None


@lower_builtin(operator.mul, _Block, types.Float)
def _multiple(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, number = arguments
    copies = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        copies = builder.insert_element(copies, number, ir.IntType(32)(lane))
    return builder.fmul(block, copies)
