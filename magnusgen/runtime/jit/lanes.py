"""The primitives that emitted Numba kernels import. Their names and meanings are part of the kernel format.

A value of a `Vector` type holds one number for each lane, and a lane is a path. Storing a scalar or a vector
through a pointer converts it to the pointer's type.
"""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .vectors import INT32, Operand, Pointer, Values, Vector, call, common, join, multiply_add, parts, transposed, whole

ALIGNMENT = 512  # bytes that `scratch` may skip

# A primitive gets the Numba types of its arguments. It returns its signature and the function that writes its LLVM
# code, or None if it does not take those types.
Intrinsic: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]

# What the arrays that a kernel is called with hold. Numbers have the dtype of the solution.
Numbers: TypeAlias = Any
Doubles: TypeAlias = Any
Integers: TypeAlias = Any  # int64
Indices: TypeAlias = Any  # uint32
Bytes: TypeAlias = Any

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
part: Any = numba.njit(forceinline=False, **_INNER)  # left unsaid, the option would be inherited from the caller
inlined: Any = numba.njit(forceinline=True, **_INNER)
kernel: Any = numba.njit(nogil=True, **_OPTIONS)

# On a GPU a team of threads may share one path, and split `each` loop. Here the team is one thread.
each = range


def _primitive(define: Callable[..., Intrinsic | None]) -> Any:
    return intrinsic(prefer_literal=True)(define)


def _bits(kind: Vector) -> tuple[ir.VectorType, Callable[[int], ir.Constant]]:
    """The integer vector as wide as `kind`, and a maker of its constants."""
    integers = ir.VectorType(ir.IntType(8 * kind.scalar.itemsize), kind.count)
    return integers, lambda value: integers([int(value)] * kind.count)


def _elementwise(combine: Callable[..., Values], result: Any, *operands: Operand) -> Intrinsic:
    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        pieces = [parts(context, builder, *pair, result) for pair in zip(arguments, operands)]
        return join(builder, combine(builder, *pieces), result)

    return result(*operands), lower


@_primitive
def sync(typing: TypingContext) -> Intrinsic:
    """Wait for the other threads that share this path. On the CPU there are none."""
    return types.none(), lambda context, builder, signature, arguments: context.get_dummy_value()


@_primitive
def stay_apart(typing: TypingContext) -> Intrinsic:
    """Keep this function from being inlined, where its many addresses would burden the caller's loop."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), lower


@_primitive
def teams(typing: TypingContext, start: types.Integer, stop: types.Integer, step: types.Integer) -> Intrinsic:
    """Return the part of range(start, stop, step) that falls to this team of threads, which on the CPU is all of it."""
    signature = types.range_state64_type(types.int64, types.int64, types.int64)
    return signature, lambda context, builder, _, arguments: context.get_function(range, signature)(builder, arguments)


@_primitive
def total(typing: TypingContext, x: Vector) -> Intrinsic:
    """Return the sum of x over the threads that share this path, which on the CPU is x."""
    return x(x), lambda context, builder, signature, arguments: arguments[0]


@_primitive
def pointer(typing: TypingContext, array: types.Array) -> Intrinsic:
    """The address of a contiguous array."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return context.make_array(array)(context, builder, arguments[0]).data

    return Pointer(array.dtype)(array), lower


@_primitive
def local(typing: TypingContext, kind: "types.TypeRef[Vector]", size: types.Integer) -> Intrinsic | None:
    """An uninitialised array of constant size, private to the thread."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        with builder.goto_entry_block():
            block = builder.alloca(ir.ArrayType(kind.instance_type.llvm, max(size.literal_value, 1)))
        return builder.gep(block, [INT32(0), INT32(0)])

    return Pointer(kind.instance_type)(kind, size), lower


shared = local  # the same, but common to the team


@_primitive
def scratch(typing: TypingContext, kind: "types.TypeRef[Vector]", array: types.Array) -> Intrinsic:
    """Return a pointer to vectors of `kind` at the first aligned place in an array of bytes."""
    result = Pointer(kind.instance_type)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        start = builder.ptrtoint(context.make_array(array)(context, builder, arguments[1]).data, cgutils.intp_t)
        aligned = builder.and_(builder.add(start, start.type(ALIGNMENT - 1)), start.type(-ALIGNMENT))
        return builder.inttoptr(aligned, context.get_value_type(result))

    return result(kind, array), lower


@_primitive
def view(typing: TypingContext, kind: "types.TypeRef[Vector]", address: Pointer) -> Intrinsic:
    """Return the same address as a pointer to vectors of `kind`, which must need no stricter alignment."""
    result = Pointer(kind.instance_type)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.bitcast(arguments[1], context.get_value_type(result))

    return result(kind, address), lower


@_primitive
def invoke(typing: TypingContext, address: types.Integer, argument: types.Type) -> Intrinsic:
    """Call the C function at `address` on a pointer."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        shape = ir.FunctionType(ir.VoidType(), [arguments[1].type])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.none(address, argument), lower


@_primitive
def cast(typing: TypingContext, kind: "types.TypeRef[Vector]", x: Operand) -> Intrinsic:
    """Convert a scalar or a vector to a vector of `kind`. Only the low 32 bits of an integer vector are used."""
    target = kind.instance_type

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return join(builder, parts(context, builder, arguments[1], x, target), target)

    return target(kind, x), lower


@_primitive
def counting(typing: TypingContext, kind: "types.TypeRef[Vector]", first: types.Integer) -> Intrinsic:
    """first, first + 1, ... across the lanes."""
    target = kind.instance_type

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        start = parts(context, builder, arguments[1], first, target)[0]
        return builder.add(start, target.llvm(list(range(target.count))))

    return target(kind, first), lower


@_primitive
def wide_product(typing: TypingContext, a: Vector, b: Vector) -> Intrinsic:
    """The 64-bit product of the low 32 bits of each."""
    low = _bits(a)[1](0xFFFFFFFF)
    return _elementwise(lambda builder, x, y: [builder.mul(builder.and_(x[0], low), builder.and_(y[0], low))], a, a, b)


@_primitive
def fma(typing: TypingContext, a: Operand, b: Operand, c: Operand) -> Intrinsic:
    """a b + c, rounded once."""
    return _elementwise(multiply_add, common(a, b, c), a, b, c)


@_primitive
def sqrt(typing: TypingContext, x: Vector) -> Intrinsic:
    return _elementwise(lambda builder, v: [call(builder, "sqrt", v[0])], x, x)


@_primitive
def ceil(typing: TypingContext, x: Vector) -> Intrinsic:
    return _elementwise(lambda builder, v: [call(builder, "ceil", v[0])], x, x)


@_primitive
def larger(typing: TypingContext, a: Operand, b: Operand) -> Intrinsic:
    """Return a in the lanes where it exceeds b, and b in the others."""
    return _elementwise(
        lambda builder, x, y: [builder.select(builder.fcmp_ordered(">", x[0], y[0]), x[0], y[0])], common(a, b), a, b
    )


@_primitive
def magnitude(typing: TypingContext, x: Vector) -> Intrinsic:
    """|Re x| + |Im x|."""

    def combine(builder: ir.IRBuilder, v: Values) -> Values:
        sizes = [call(builder, "fabs", piece) for piece in v]
        return [builder.fadd(*sizes)] if len(v) == 2 else sizes

    return _elementwise(combine, x.real, x)


@_primitive
def add_square(typing: TypingContext, x: Vector, c: Vector) -> Intrinsic:
    """|x|² + c."""

    def combine(builder: ir.IRBuilder, v: Values, running: Values) -> Values:
        for piece in v:
            running = multiply_add(builder, [piece], [piece], running)
        return running

    return _elementwise(combine, x.real, x, c)


@_primitive
def where(typing: TypingContext, condition: Vector, a: Operand, b: Operand) -> Intrinsic:
    result: Any = common(a, b)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        x, y = (parts(context, builder, *pair, result) for pair in zip(arguments[1:], (a, b)))
        pairs = zip_longest(x, y, fillvalue=result.real.llvm(None))
        return join(builder, [builder.select(arguments[0], *pair) for pair in pairs], result)

    return result(condition, a, b), lower


@_primitive
def exponent(typing: TypingContext, x: Vector) -> Intrinsic:
    """⌊log₂ x⌋ for x ≥ 0, read from the bits; one past the ends of the range for 0, infinity and NaN."""
    info, (integers, constant) = np.finfo(x.scalar), _bits(x)

    def combine(builder: ir.IRBuilder, v: Values) -> Values:
        field = builder.lshr(builder.bitcast(call(builder, "fabs", v[0]), integers), constant(info.nmant))
        return [whole(builder, field, x.llvm, info.maxexp - 1)]

    return _elementwise(combine, x, x)


@_primitive
def mantissa(typing: TypingContext, x: Vector) -> Intrinsic:
    """x / 2^exponent(x) for normal x > 0, which lies in [1, 2)."""
    info, (integers, constant) = np.finfo(x.scalar), _bits(x)

    def combine(builder: ir.IRBuilder, v: Values) -> Values:
        fraction = builder.and_(builder.bitcast(v[0], integers), constant(2**info.nmant - 1))
        return [builder.bitcast(builder.or_(fraction, constant((info.maxexp - 1) << info.nmant)), x.llvm)]

    return _elementwise(combine, x, x)


@_primitive
def power_of_two(typing: TypingContext, k: Vector) -> Intrinsic:
    """2ᵏ for whole k within the normal range."""
    info, (integers, constant) = np.finfo(k.scalar), _bits(k)

    def combine(builder: ir.IRBuilder, v: Values) -> Values:
        whole = builder.sext(builder.fptosi(v[0], ir.VectorType(INT32, k.count)), integers)
        return [
            builder.bitcast(builder.shl(builder.add(whole, constant(info.maxexp - 1)), constant(info.nmant)), k.llvm)
        ]

    return _elementwise(combine, k, k)


@_primitive
def largest(typing: TypingContext, x: Vector) -> Intrinsic:
    """The greatest lane as a float64. No lane may be NaN."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        v = arguments[0]
        while (half := v.type.count // 2) >= 1:
            a, b = (builder.shuffle_vector(v, v, ir.VectorType(INT32, half)([*range(k, k + half)])) for k in (0, half))
            v = builder.select(builder.fcmp_ordered(">", a, b), a, b)
        return context.cast(builder, builder.extract_element(v, INT32(0)), getattr(types, x.scalar.name), types.float64)

    return types.float64(x), lower


@_primitive
def anywhere(typing: TypingContext, condition: Vector) -> Intrinsic:
    """Return whether the condition holds in some lane."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        bits = builder.bitcast(arguments[0], ir.IntType(condition.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), lower


@_primitive
def everywhere(typing: TypingContext, condition: Vector) -> Intrinsic:
    """Return whether the condition holds in every lane."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        bits = builder.bitcast(arguments[0], ir.IntType(condition.count))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(condition), lower


def _lane_addresses(builder: ir.IRBuilder, kind: Vector, address: ir.Value, lane: ir.Value) -> Values:
    first = builder.bitcast(address, kind.real.llvm.element.as_pointer())
    return [builder.gep(first, [builder.add(lane, lane.type(k * kind.count))]) for k in range(1 + kind.is_complex)]


@_primitive
def get_lane(typing: TypingContext, address: Pointer, lane: types.Integer) -> Intrinsic:
    """One lane of the vector at `address`."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        pieces = [builder.load(at) for at in _lane_addresses(builder, address.item, *arguments)]
        return cgutils.make_anonymous_struct(builder, pieces) if len(pieces) == 2 else pieces[0]

    return getattr(types, address.item.scalar.name)(address, types.intp), lower


@_primitive
def set_lane(typing: TypingContext, address: Pointer, lane: types.Integer, value: types.Number) -> Intrinsic:
    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        places, number = _lane_addresses(builder, address.item, *arguments[:2]), arguments[2]
        for k, place in enumerate(places):
            builder.store(builder.extract_value(number, k) if len(places) == 2 else number, place)
        return context.get_dummy_value()

    return types.none(address, types.intp, getattr(types, address.item.scalar.name)), lower


@_primitive
def scatter(
    typing: TypingContext, rows: Pointer, stride: types.Integer, vectors: Pointer, size: types.Integer
) -> Intrinsic | None:
    """rows[lane × stride + e] = that lane of vectors[e], for e below `size`, which is a constant power of two."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = vectors.item

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        loaded = [builder.load(builder.gep(arguments[2], [INT32(e)])) for e in range(size.literal_value)]
        columns = [piece for value in loaded for piece in parts(context, builder, value, kind, kind)]
        for lane, row in enumerate(transposed(builder, columns)):
            address = builder.gep(arguments[0], [builder.mul(arguments[1], arguments[1].type(lane))])
            builder.store(row, builder.bitcast(address, row.type.as_pointer()), align=kind.real.scalar.itemsize)
        return context.get_dummy_value()

    return types.none(rows, types.intp, vectors, size), lower


@_primitive
def shifted(typing: TypingContext, address: Pointer, lane: types.Integer) -> Intrinsic:
    """The real vector that starts so many lanes past `address`, which need not be aligned."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        (start,) = _lane_addresses(builder, address.item, *arguments)
        return builder.load(builder.bitcast(start, arguments[0].type), align=address.item.scalar.itemsize)

    return address.item(address, types.intp), lower


@_primitive
def pair(typing: TypingContext, real: Operand, imaginary: Operand) -> Intrinsic:
    """real + i imaginary."""
    return _elementwise(lambda builder, x, y: x + y, common(real, imaginary, types.complex64), real, imaginary)


@_primitive
def libm(typing: TypingContext, name: types.Type, operands: types.UniTuple) -> Intrinsic | None:
    """The C function `name` on a tuple of float64 vectors, lane by lane."""
    if not isinstance(name, types.StringLiteral):
        return None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        vectors, double = cgutils.unpack_tuple(builder, arguments[1]), ir.DoubleType()
        shape = ir.FunctionType(double, [double] * len(vectors))
        function, result = cgutils.get_or_insert_function(builder.module, shape, name.literal_value), vectors[0]
        for lane in map(INT32, range(result.type.count)):
            value = builder.call(function, [builder.extract_element(vector, lane) for vector in vectors])
            result = builder.insert_element(result, value, lane)
        return result

    return operands[0](name, operands), lower
