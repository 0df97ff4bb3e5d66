"""Tells Numba how to compile the functions of `primitives`: SIMD blocks of floats, and the normal quantile.

Each has a typing rule (`type_callable`) and a function that emits its LLVM IR (`lower_builtin`).
"""

import operator
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    get_cython_function_address,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from optimizer.compiler.primitives import LANES, load, normal_quantile, store

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Block(types.Type):
    def __init__(self) -> None:
        super().__init__("Block")


_BLOCK = _Block()
register_model(_Block)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@type_callable(load)
def _type_of_load(_: Any) -> Any:
    return lambda array, index: _BLOCK


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)


@type_callable(store)
def _type_of_store(_: Any) -> Any:
    return lambda array, index, block: types.none


@lower_builtin(store, types.Array, types.Integer, _Block)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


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


# SciPy's routine is linked by name, since its address differs between processes and the calling code is
# cached.
llvmlite.binding.add_symbol(
    "marginlab_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri")
)


@type_callable(normal_quantile)
def _type_of_quantile(_: Any) -> Any:
    return lambda probability: types.float64


@lower_builtin(normal_quantile, types.float64)
def _quantile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), cgutils.int32_t])
    ndtri = cgutils.get_or_insert_function(builder.module, kind, "marginlab_ndtri")
    return builder.call(ndtri, [*arguments, cgutils.int32_t(0)])
