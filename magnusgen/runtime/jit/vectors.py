"""SIMD values for Numba: one value holds a number for each of several paths.

Kernels are written for one path. With these types they compile to full-width vector instructions, whatever
LLVM's vectoriser would have chosen. No fast-math flag is set, so infinity and NaN behave.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from .compiler import has_fma

INT32 = ir.IntType(32)

Values: TypeAlias = list[ir.Value]
Operand: TypeAlias = "Vector | types.Number"


class Vector(types.Type):
    """`count` numbers of one NumPy dtype. A complex vector is a vector of real parts and one of imaginary parts."""

    def __init__(self, dtype: DTypeLike, count: int) -> None:
        self.scalar: np.dtype = np.dtype(dtype)
        self.count = count
        self.is_complex = self.scalar.kind == "c"
        super().__init__(f"Vector({self.scalar}, {count})")

    @property
    def real(self) -> "Vector":
        return Vector(np.finfo(self.scalar).dtype, self.count) if self.is_complex else self

    @property
    def llvm(self) -> ir.Type:
        if self.is_complex:
            return ir.LiteralStructType([self.real.llvm] * 2)
        elements = {"float32": ir.FloatType(), "float64": ir.DoubleType(), "bool": ir.IntType(1)}
        return ir.VectorType(elements.get(self.scalar.name, ir.IntType(64)), self.count)


class Pointer(types.Type):
    """An address that can be indexed and added to, as in C."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Pointer({item})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, pointer: Pointer) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.item).get_data_type().as_pointer())


def common(*operands: types.Type) -> Vector | None:
    """Return the type of an operation's result: the first vector's precision, and complex if any operand is."""
    first = next((operand for operand in operands if isinstance(operand, Vector)), None)
    if first is None or not all(isinstance(operand, Vector | types.Number) for operand in operands):
        return None
    if any(isinstance(operand, types.Complex) or getattr(operand, "is_complex", False) for operand in operands):
        return Vector(np.result_type(first.scalar, np.complex64), first.count)
    return first


def parts(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: Operand, target: Vector) -> Values:
    """Convert a scalar or a vector to [real part] or [real part, imaginary part], in the precision of `target`."""
    wanted = target.real.llvm
    if isinstance(kind, Vector):
        pieces = [builder.extract_value(value, k) for k in (0, 1)] if kind.is_complex else [value]
        return [_convert(builder, piece, wanted) for piece in pieces]
    scalar = getattr(types, target.real.scalar.name)
    if isinstance(kind, types.Complex):
        pieces = [context.cast(builder, builder.extract_value(value, k), kind.underlying_float, scalar) for k in (0, 1)]
    else:
        pieces = [context.cast(builder, value, kind, scalar)]
    return [_broadcast(builder, piece, wanted) for piece in pieces]


def join(builder: ir.IRBuilder, pieces: Values, target: Vector) -> ir.Value:
    if not target.is_complex:
        return pieces[0]
    return cgutils.make_anonymous_struct(builder, [*pieces, target.real.llvm(None)][:2])


def call(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """An LLVM intrinsic on vectors of floats."""
    kind = operands[0].type
    suffix = f"v{kind.count}{'f32' if kind.element == ir.FloatType() else 'f64'}"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), operands)


def multiply_add(builder: ir.IRBuilder, a: Values, b: Values, c: Values) -> Values:
    """a b + c on the lists that `parts` gives; c may be empty."""
    total = dict(enumerate(c))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, k = builder.fneg(x) if i and j else x, (i + j) % 2
            total[k] = _fused(builder, factor, y, total[k]) if k in total else builder.fmul(factor, y)
    return [total[k] for k in sorted(total)]


def whole(builder: ir.IRBuilder, integers: ir.Value, wanted: ir.VectorType, less: int = 0) -> ir.Value:
    """Convert integers that fit in a mantissa to floats of the same width, and subtract `less`.

    They become the low bits of a power of two, which is then subtracted. That is quicker than a conversion.
    """
    info = np.finfo(np.float64 if wanted.element == ir.DoubleType() else np.float32)
    power = integers.type([(info.maxexp - 1 + info.nmant) << info.nmant] * wanted.count)
    offset = wanted([2.0**info.nmant + less] * wanted.count)
    return builder.fsub(builder.bitcast(builder.or_(integers, power), wanted), offset)


def transposed(builder: ir.IRBuilder, columns: Values) -> Values:
    """Return for each lane a vector of its entries in the columns, whose number must be a power of two."""
    n, count = len(columns), columns[0].type.count

    def picked(a: ir.Value, b: ir.Value, places: Sequence[int]) -> ir.Value:
        return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(places))(list(places)))

    woven = [lane + side for lane in range(count) for side in (0, count)]
    for _ in range(n.bit_length() - 1):
        pairs = zip(columns[: n // 2], columns[n // 2 :])
        columns = [picked(a, b, half) for a, b in pairs for half in (woven[:count], woven[count:])]
    while columns[0].type.count < n:  # a row is longer than a vector
        both = range(2 * columns[0].type.count)
        columns = [picked(a, b, both) for a, b in zip(columns[::2], columns[1::2])]
    return [picked(v, v, range(first, first + n)) for v in columns for first in range(0, v.type.count, n)]


def _fused(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """Write a b + c. Without a fused instruction, floats are multiplied exactly as doubles, so that seeds agree."""
    if a.type.element == ir.DoubleType() or has_fma():
        return call(builder, "fmuladd", a, b, c)
    x, y, z = (builder.fpext(operand, ir.VectorType(ir.DoubleType(), a.type.count)) for operand in (a, b, c))
    return builder.fptrunc(builder.fadd(builder.fmul(x, y), z), a.type)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, wanted: ir.VectorType) -> ir.Value:
    first = builder.insert_element(wanted(ir.Undefined), scalar, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, wanted.count)(None))


def _convert(builder: ir.IRBuilder, value: ir.Value, wanted: ir.VectorType) -> ir.Value:
    if value.type == wanted:
        return value
    if isinstance(value.type.element, ir.IntType):  # random bits: the low 32 are the number
        if wanted.element == ir.DoubleType():
            return whole(builder, builder.and_(value, value.type([0xFFFFFFFF] * wanted.count)), wanted)
        return builder.uitofp(builder.trunc(value, ir.VectorType(INT32, wanted.count)), wanted)
    return builder.fpext(value, wanted) if wanted.element == ir.DoubleType() else builder.fptrunc(value, wanted)


def _define(
    function: Callable[..., object], combine: Callable[[ir.IRBuilder, Values, Values], Values], compares: bool = False
) -> None:
    def result(a: types.Type, b: types.Type) -> Vector | None:
        kind = common(a, b)
        return Vector(bool, kind.count) if kind and compares else kind

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        kind: Any = common(*signature.args)
        a, b = (parts(context, builder, *pair, kind) for pair in zip(arguments, signature.args))
        return join(builder, combine(builder, a, b), signature.return_type)

    type_callable(function)(lambda context: result)
    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(lower)


def _add(builder: ir.IRBuilder, a: Values, b: Values) -> Values:
    if isinstance(a[0].type.element, ir.IntType):
        return [builder.add(a[0], b[0])]
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


_define(operator.add, _add)
_define(operator.sub, lambda builder, a, b: _add(builder, a, [builder.fneg(y) for y in b]))
_define(operator.mul, lambda builder, a, b: multiply_add(builder, a, b, []))
_define(operator.truediv, lambda builder, a, b: [builder.fdiv(x, b[0]) for x in a])
_define(operator.and_, lambda builder, a, b: [builder.and_(a[0], b[0])])
_define(operator.xor, lambda builder, a, b: [builder.xor(a[0], b[0])])
_define(operator.rshift, lambda builder, a, b: [builder.lshr(a[0], b[0])])
_define(operator.lt, lambda builder, a, b: [builder.fcmp_ordered("<", a[0], b[0])], compares=True)
_define(operator.gt, lambda builder, a, b: [builder.fcmp_ordered(">", a[0], b[0])], compares=True)


def _indexes(pointer: types.Type, index: types.Type) -> bool:
    return isinstance(pointer, Pointer) and isinstance(index, types.Integer)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    return builder.gep(arguments[0], [context.cast(builder, arguments[1], signature.args[1], types.intp)], True)


type_callable(operator.add)(lambda context: lambda p, k: p if _indexes(p, k) else None)
type_callable(operator.getitem)(lambda context: lambda p, k: p.item if _indexes(p, k) else None)
type_callable(operator.setitem)(lambda context: lambda p, k, value: types.none if _indexes(p, k) else None)
lower_builtin(operator.add, Pointer, types.Integer)(_address)


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    return builder.load(_address(context, builder, signature, arguments))


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    item, kind = signature.args[0].item, signature.args[2]
    if isinstance(item, Vector):
        value = join(builder, parts(context, builder, arguments[2], kind, item), item)
    else:
        value = context.cast(builder, arguments[2], kind, item)
    builder.store(value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()
