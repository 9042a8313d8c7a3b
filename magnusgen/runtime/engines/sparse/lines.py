"""One term of a Chebyshev series on some lines of a grid, as machine code for one stencil.

With its offsets known, near neighbours come from shuffles of aligned vectors, and constants stay in registers.
That is twice as fast as a loop over the diagonals, and LLVM compiles it in milliseconds.
"""

from functools import cache, lru_cache, reduce
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from ...jit import vectors
from ...jit.routine import Routine, compiled

INDEX, DOUBLE = ir.IntType(64), ir.DoubleType()
PARTIAL_SUMS = 2  # partial sums, which overlap in the pipeline
UNROLLED = 4  # vectors in one turn of a loop
ABSENT, CONSTANT, VARYING = range(3)  # what a diagonal is between the two ends of every line


class Diagonal(NamedTuple):
    """What one diagonal is like in the interior of every line, away from the walls."""

    offset: int
    kind: int
    mirror: int = 0  # ±1 if it also stands for the opposite diagonal, which has its entries times this


class _Tap(NamedTuple):
    """One product in a row of the stencil."""

    offset: int
    mirror: int
    entries: ir.Value  # a vector, or the address of a run of them


class Pattern(NamedTuple):
    """Everything about a stencil that its machine code depends on."""

    lanes: int
    width: int  # the vectors in a line
    inside: range  # those between its ends
    diagonals: tuple[Diagonal, ...]


@lru_cache(maxsize=64)
def term_routine(pattern: Pattern) -> Routine:
    """Compile older ← Z newer + sign × older, followed by y += factor × older + before × newer if `adds`.

    The routine takes one record: older, newer, y, table, places, n_lines, adds, sign, factor, before. For each line and
    diagonal, `places` has the vector of `table` at which its entries start.
    """
    return compiled(str(_TermWriter(pattern).module))


class _TermWriter:
    """Writes the LLVM module of `term_routine`."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.vector, self.module = pattern, ir.VectorType(DOUBLE, pattern.lanes), ir.Module()
        fields = [*[self.vector.as_pointer()] * 4, INDEX.as_pointer(), INDEX, INDEX, DOUBLE, DOUBLE, DOUBLE]
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [ir.LiteralStructType(fields)]), "routine")
        self.builder = b = ir.IRBuilder(function.append_basic_block())
        given = [b.extract_value(function.args[0], k) for k in range(len(fields))]
        *self.vectors, table, places, n_lines, adds = given[:7]
        self.sign, self.factor, self.before = map(self._spread, given[7:])
        with b.if_else(b.icmp_signed("!=", adds, INDEX(0))) as branches:
            for branch, self.adds in zip(branches, (True, False)):
                with branch, cgutils.for_range(b, n_lines) as line:
                    own = b.gep(places, [b.mul(line.index, INDEX(len(pattern.diagonals)))])
                    runs = [b.gep(table, [b.load(b.gep(own, [INDEX(k)]))]) for k in range(len(pattern.diagonals))]
                    self._line(b.mul(line.index, INDEX(pattern.width)), runs)
        b.ret_void()

    def _spread(self, number: ir.Value) -> ir.Value:
        first = self.builder.insert_element(self.vector(ir.Undefined), number, vectors.INT32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(vectors.INT32, self.pattern.lanes)(None))

    def _line(self, start: ir.Value, runs: list[ir.Value]) -> None:
        inside, rows = self.pattern.inside, [self.builder.gep(first, [start]) for first in self.vectors]
        for part in filter(None, (range(inside.start), inside, range(inside.stop, self.pattern.width))):
            taps = self._taps(runs, part) if part is inside else self._all_taps(runs)
            looped = range(part.start, part.stop - len(part) % UNROLLED, UNROLLED)
            if looped:
                self._loop(rows, taps, looped)
            for place in part[len(looped) * UNROLLED :]:
                self._vectors(rows, taps, INDEX(place), 1)

    def _all_taps(self, runs: list[ir.Value]) -> list[_Tap]:
        return [_Tap(diagonal.offset, 0, run) for diagonal, run in zip(self.pattern.diagonals, runs)]

    def _taps(self, runs: list[ir.Value], inside: range) -> list[_Tap]:
        b, first = self.builder, [INDEX(inside.start)]
        return [
            _Tap(offset, mirror, b.load(b.gep(run, first)) if kind == CONSTANT else run)
            for (offset, kind, mirror), run in zip(self.pattern.diagonals, runs)
            if kind != ABSENT
        ]

    def _loop(self, rows: list[ir.Value], taps: list[_Tap], places: range) -> None:
        b, before = self.builder, self.builder.block
        b.branch(body := b.append_basic_block())
        b.position_at_end(body)
        place = b.phi(INDEX)
        self._vectors(rows, taps, place, places.step)
        place.add_incoming(INDEX(places.start), before)
        place.add_incoming(following := b.add(place, INDEX(places.step)), body)
        b.cbranch(b.icmp_signed("<", following, INDEX(places.stop)), body, after := b.append_basic_block())
        b.position_at_end(after)

    def _vectors(self, rows: list[ir.Value], taps: list[_Tap], place: ir.Value, count: int) -> None:
        """Write the code for `count` neighbouring vectors, which share their loads and shuffles."""
        b, lanes = self.builder, self.pattern.lanes
        first_older, newer, first_y = (b.gep(row, [place]) for row in rows)

        @cache
        def moved(offset: int) -> ir.Value:
            whole, rest = divmod(offset, lanes)
            if rest and -lanes < offset < count * lanes:
                picks = ir.VectorType(vectors.INT32, lanes)(list(range(rest, rest + lanes)))
                return b.shuffle_vector(moved(whole * lanes), moved((whole + 1) * lanes), picks)
            number = b.gep(b.bitcast(newer, DOUBLE.as_pointer()), [INDEX(offset)])
            return b.load(b.bitcast(number, newer.type), align=8)

        for k in range(count):
            older, y, at = b.gep(first_older, [INDEX(k)]), b.gep(first_y, [INDEX(k)]), k * lanes
            products = [(b.load(older), self.sign)]
            for offset, mirror, entries in taps:
                near = moved(at + offset)
                near = (b.fadd if mirror > 0 else b.fsub)(near, moved(at - offset)) if mirror else near
                is_run = entries.type != self.vector
                products.append((near, b.load(b.gep(b.gep(entries, [place]), [INDEX(k)])) if is_run else entries))
            chains = [b.fmul(*pair) for pair in products[:PARTIAL_SUMS]]
            for j, pair in enumerate(products[PARTIAL_SUMS:]):
                chains[j % PARTIAL_SUMS] = vectors.call(b, "fmuladd", *pair, chains[j % PARTIAL_SUMS])
            b.store(value := reduce(b.fadd, chains), older)
            if self.adds:
                total = vectors.call(b, "fmuladd", moved(at), self.before, b.load(y))
                b.store(vectors.call(b, "fmuladd", value, self.factor, total), y)
