"""One term of a Chebyshev series on some lines of a grid, as machine code for one stencil.

With its offsets known, near neighbours come from shuffles of aligned vectors, and constants stay in registers.
That is twice as fast as a loop over the diagonals, and LLVM compiles it in milliseconds.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from ...jit import vectors
from ...jit.routine import Routine, compiled

INDEX, DOUBLE = ir.IntType(64), ir.DoubleType()
CHAINS = 2  # partial sums, which overlap in the pipeline
ABSENT, EVEN, VARYING = range(3)  # what a diagonal is between the two ends of every line


class Pattern(NamedTuple):
    lanes: int
    width: int  # the vectors in a line
    inside: range  # those between its ends
    diagonals: tuple[tuple[int, int], ...]  # the offset and the kind of each


@lru_cache(maxsize=64)
def term_routine(pattern: Pattern) -> Routine:
    """older ← Z newer + sign × older, and then y += factor × older + before × newer if `adds`.

    It takes one record: older, newer, y, table, places, n_lines, adds, sign, factor, before. For each line and
    diagonal, `places` has the vector of `table` at which its entries start.
    """
    return compiled(str(_Writer(pattern).module))


class _Writer:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.vector, self.module = pattern, ir.VectorType(DOUBLE, pattern.lanes), ir.Module()
        fields = [*[self.vector.as_pointer()] * 4, INDEX.as_pointer(), INDEX, INDEX, DOUBLE, DOUBLE, DOUBLE]
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [ir.LiteralStructType(fields)]), "routine")
        self.builder = b = ir.IRBuilder(function.append_basic_block())
        given = [b.extract_value(function.args[0], k) for k in range(len(fields))]
        self.older, self.newer, self.y, table, places, n_lines, adds = given[:7]
        self.sign, self.factor, self.before = map(self._spread, given[7:])
        self.adds = b.icmp_signed("!=", adds, INDEX(0))
        with cgutils.for_range(b, n_lines) as line:
            own = b.gep(places, [b.mul(line.index, INDEX(len(pattern.diagonals)))])
            runs = [b.gep(table, [b.load(b.gep(own, [INDEX(k)]))]) for k in range(len(pattern.diagonals))]
            self._line(b.mul(line.index, INDEX(pattern.width)), runs)
        b.ret_void()

    def _spread(self, number: ir.Value) -> ir.Value:
        first = self.builder.insert_element(self.vector(ir.Undefined), number, vectors.INT32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(vectors.INT32, self.pattern.lanes)(None))

    def _line(self, start: ir.Value, runs: list[ir.Value]) -> None:
        b, inside = self.builder, self.pattern.inside
        for part in filter(None, (range(inside.start), inside, range(inside.stop, self.pattern.width))):
            kinds = [kind if part is inside else VARYING for _, kind in self.pattern.diagonals]
            even = {k: b.load(b.gep(runs[k], [INDEX(part.start)])) for k, kind in enumerate(kinds) if kind == EVEN}
            with cgutils.for_range(b, INDEX(part.stop), INDEX(part.start)) as loop:
                taps = [
                    (offset, even[k] if k in even else b.load(b.gep(runs[k], [loop.index])))
                    for k, (offset, _) in enumerate(self.pattern.diagonals)
                    if kinds[k] != ABSENT
                ]
                self._vector(b.add(start, loop.index), taps)

    def _vector(self, at: ir.Value, taps: list[tuple[int, ir.Value]]) -> None:
        b = self.builder
        older, newer, y = (b.gep(pointer, [at]) for pointer in (self.older, self.newer, self.y))
        near = [b.load(b.gep(newer, [INDEX(k)])) for k in (-1, 0, 1)]
        products = [(b.load(older), self.sign), *((self._moved(newer, near, k), entries) for k, entries in taps)]
        chains = [b.fmul(*pair) for pair in products[:CHAINS]]
        for k, pair in enumerate(products[CHAINS:]):
            chains[k % CHAINS] = vectors.call(b, "fmuladd", *pair, chains[k % CHAINS])
        value = reduce(b.fadd, chains)
        b.store(value, older)
        with b.if_then(self.adds):
            total = vectors.call(b, "fmuladd", near[1], self.before, b.load(y))
            b.store(vectors.call(b, "fmuladd", value, self.factor, total), y)

    def _moved(self, newer: ir.Value, near: list[ir.Value], offset: int) -> ir.Value:
        b, lanes = self.builder, self.pattern.lanes
        if abs(offset) < lanes:
            picks = ir.VectorType(vectors.INT32, lanes)([offset % lanes + lane for lane in range(lanes)])
            return b.shuffle_vector(near[offset >= 0], near[1 + (offset >= 0)], picks)
        number = b.gep(b.bitcast(newer, DOUBLE.as_pointer()), [INDEX(offset)])
        return b.load(b.bitcast(number, newer.type), align=8)
