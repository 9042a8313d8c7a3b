"""A scalar program as machine code, which a kernel calls in place of reading its table.

Numba would take seconds to compile a kernel for each scheme, and LLVM alone takes milliseconds for this part of it.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from . import compiler
from .program import Program
from .vectors import Vector

MOST_TERMS = 600
CHAINS = 3  # partial sums of a row, which overlap in the pipeline


class Routine(NamedTuple):
    address: int  # of a C function that takes the registers; 0 if the program is too long to be worth compiling
    owner: binding.ExecutionEngine | None = None  # the code lives as long as this


@lru_cache(maxsize=256)
def routine(program: Program, dtype: np.dtype, lanes: int) -> Routine:
    """For registers that are vectors in the precision of `dtype`."""
    if not 0 < len(program.factors) <= MOST_TERMS:
        return Routine(0)
    return compiled(_Writer(Vector(np.finfo(dtype).dtype, lanes)).module(program))


def compiled(text: str) -> Routine:
    """The function `routine` of a module in LLVM's assembly language."""
    with global_compiler_lock:  # LLVM's context is shared with Numba
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(compiler.cpu_name(), compiler.cpu_features(), opt=1, jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.finalize_object()
        return Routine(engine.get_function_address("routine"), engine)


class _Writer:
    """Writes LLVM's assembly language directly, since llvmlite's builder would take longer than the compiler."""

    def __init__(self, kind: Vector) -> None:
        self.kind, self.type = kind, str(kind.llvm)
        self.fma = f"@llvm.fmuladd.v{kind.count}f{8 * kind.scalar.itemsize}"
        self.lines: list[str] = []

    def module(self, program: Program) -> str:
        for target, terms in program.rows:
            self.lines.append(f"store {self._row(terms)}, {self._place(target)}")
        head = f"declare {self.type} {self.fma}({', '.join([self.type] * 3)})"
        return "\n".join([head, f"define void @routine({self.type}* %z) nounwind {{", *self.lines, "ret void", "}"])

    def _row(self, terms: Sequence[tuple[float, int, int]]) -> str:
        """Terms with the same right register share one product with it."""
        chains = [""] * CHAINS
        for k, (right, group) in enumerate(groupby(sorted(terms, key=itemgetter(2)), itemgetter(2))):
            inner = ""
            for factor, left, _ in group:
                inner = self._added(inner, self._constant(factor), left)
            chains[k % CHAINS] = self._added(chains[k % CHAINS], inner, right) if right else inner
        return reduce(lambda a, b: self._binary("fadd", a, b), filter(None, chains)) if terms else self._constant(0.0)

    def _added(self, total: str, value: str, register: int) -> str:
        """value × the register, plus `total` if there is one."""
        loaded = self._named(f"load {self.type}, {self._place(register)}")
        if not total:
            return self._binary("fmul", value, loaded)
        return self._named(f"call {self.type} {self.fma}({value}, {loaded}, {total})")

    def _binary(self, operation: str, a: str, b: str) -> str:
        return self._named(f"{operation} {a}, {b.removeprefix(self.type)}")

    def _constant(self, value: float) -> str:
        return f"{self.type} <{', '.join([str(ir.Constant(self.kind.llvm.element, value))] * self.kind.count)}>"

    def _place(self, register: int) -> str:
        return self._named(f"getelementptr {self.type}, {self.type}* %z, i32 {register}", "*")

    def _named(self, instruction: str, star: str = "") -> str:
        """Append it, and return its result as an operand."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return f"{self.type}{star} {name}"
