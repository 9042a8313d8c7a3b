"""A scalar program as machine code, which a kernel calls in place of reading its table.

Numba would take seconds to compile a kernel for each scheme, and LLVM alone takes milliseconds for this part of it.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from . import compiler
from .program import Program, Term
from .vectors import Vector

MOST_TERMS = 600
CHAINS, CHAIN_LENGTH = 3, 8  # partial sums of a long row, which overlap in the pipeline, and the products for each


class Routine(NamedTuple):
    address: int  # of a C function that takes the registers; 0 if the program is too long to be worth compiling
    owner: binding.ExecutionEngine | None = None  # the code lives as long as this


@lru_cache(maxsize=256)
def routine(program: Program, dtype: np.dtype, lanes: int) -> Routine:
    """Compile `program` for registers that are vectors of `lanes` real numbers in the precision of `dtype`."""
    if not 0 < len(program.factors) <= MOST_TERMS:
        return Routine(0)
    return compiled(_ProgramWriter(Vector(np.finfo(dtype).dtype, lanes)).module(program))


def compiled(text: str) -> Routine:
    """Compile a module in LLVM's assembly language, and return its function `routine`."""
    with global_compiler_lock:  # LLVM's context is shared with Numba
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(compiler.cpu_name(), compiler.cpu_features(), opt=1, jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.finalize_object()
        return Routine(engine.get_function_address("routine"), engine)


def _factored(terms: Sequence[Term]) -> dict[int, list[tuple[float, int]]]:
    """Group the terms as Σ common × Σ factor × other. Taking out the commonest register first leaves few products."""
    groups = {}
    while counts := Counter(register for _, *pair in terms if all(pair) for register in dict.fromkeys(pair)):
        common = counts.most_common(1)[0][0]
        groups[common] = [(factor, left + right - common) for factor, left, right in terms if common in (left, right)]
        terms = [term for term in terms if common not in term[1:]]
    return groups | {0: [(factor, left + right) for factor, left, right in terms]}


class _ProgramWriter:
    """Writes LLVM's assembly language directly, since llvmlite's builder would take longer than the compiler."""

    def __init__(self, kind: Vector) -> None:
        self.kind, self.type, self.scalar = kind, str(kind.llvm), str(kind.llvm.element)
        self.fma = f"@llvm.fmuladd.v{kind.count}f{8 * kind.scalar.itemsize}"
        self.lines: list[str] = []
        self.factors: list[str] = []
        self.put_off: dict[int, Sequence[Term]] = {}

    def module(self, program: Program) -> str:
        """Return the program's assembly text. A row that is read only once is computed there, and is not stored."""
        reads = Counter(register for _, terms in program.rows for term in terms for register in term[1:])
        is_reused = len({target for target, _ in program.rows}) < len(program.rows)
        for target, terms in program.rows:
            if reads[target] == 1 and target < program.n_registers - program.n_outputs and not is_reused:
                self.put_off[target] = terms
            else:
                self.lines.append(f"store {self._row(terms)}, {self._place(target)}")
        table, scalar = f"[{len(self.factors)} x {self.scalar}]", self.scalar
        head = [
            f"declare {self.type} {self.fma}({', '.join([self.type] * 3)})",
            f"@factors = constant {table} [{', '.join(self.factors)}]",
            f"@start = global {scalar}* getelementptr ({table}, {table}* @factors, i32 0, i32 0)",
            f"define void @routine({self.type}* %z) nounwind {{",
            f"%factors = load volatile {scalar}*, {scalar}** @start",  # or LLVM spends an instruction on each address
        ]
        return "\n".join([*head, *self.lines, "ret void", "}"])

    def _row(self, terms: Sequence[Term]) -> str:
        groups = _factored(terms)
        chains = [""] * min(CHAINS, 1 + len(groups) // CHAIN_LENGTH)
        chains[0] = self._linear(groups.pop(0, []))
        for k, (common, group) in enumerate(groups.items()):
            chains[k % len(chains)] = self._added(chains[k % len(chains)], self._linear(group), common)
        return reduce(lambda a, b: self._binary("fadd", a, b), filter(None, chains)) if terms else self._constant(0.0)

    def _linear(self, group: Sequence[tuple[float, int]]) -> str:
        """Write Σ factor × register, and return its operand, which is empty if there are no terms."""
        constants = [factor for factor, register in group if not register]
        total = self._constant(sum(constants)) if constants else ""
        for factor, register in group:
            total = self._added(total, self._constant(factor), register) if register else total
        return total

    def _added(self, total: str, value: str, register: int) -> str:
        """Write value × register, plus `total` unless that is empty, and return its operand."""
        if register in self.put_off:
            other = self._row(self.put_off[register])
        else:
            other = self._named(f"load {self.type}, {self._place(register)}")
        if not total:
            return self._binary("fmul", value, other)
        return self._named(f"call {self.type} {self.fma}({value}, {other}, {total})")

    def _binary(self, operation: str, a: str, b: str) -> str:
        return self._named(f"{operation} {a}, {b.removeprefix(self.type)}")

    def _constant(self, value: float) -> str:
        number, scalar = str(ir.Constant(self.kind.llvm.element, value)), self.scalar
        if value == 1:  # LLVM then drops the product
            return f"{self.type} <{', '.join([number] * self.kind.count)}>"
        name, lanes = f"%f{len(self.factors)}", f"<{self.kind.count} x i32> zeroinitializer"
        self.lines.append(f"{name}.at = getelementptr {scalar}, {scalar}* %factors, i32 {len(self.factors)}")
        self.lines.append(f"{name} = load {scalar}, {scalar}* {name}.at")
        self.factors.append(number)
        first = self._named(f"insertelement {self.type} undef, {scalar} {name}, i32 0")
        return self._named(f"shufflevector {first}, {self.type} undef, {lanes}")

    def _place(self, register: int) -> str:
        return self._named(f"getelementptr {self.type}, {self.type}* %z, i32 {register}", "*")

    def _named(self, instruction: str, star: str = "") -> str:
        """Append an instruction, and return its result as an operand."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return f"{self.type}{star} {name}"
