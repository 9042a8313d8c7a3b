"""Graphs as functions in LLVM's assembly language, which a kernel calls on its registers.

Numba would take seconds to compile a kernel for each equation and order, and LLVM alone takes milliseconds for this.
"""

import heapq
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from . import elementary
from .graph import Graph, Instruction, Node, instructions

LONGEST = 600  # instructions in one function, since LLVM's time grows faster than their number

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"fma": "fmuladd", "sqrt": "sqrt", "abs": "fabs", "ceil": "ceil"}


class Assignments(NamedTuple):
    """What one function stores in which register. It reads none of those registers."""

    outputs: Mapping[int, Node]
    stored: Mapping[Node, int]  # the registers in which it finds nodes that another function has computed


def module(functions: Mapping[str, Assignments], n_registers: int, lanes: int, width: int) -> tuple[str, int]:
    """Return the text of a module, and the number of registers that it needs, of which the first are the caller's.

    Each function takes the address of the registers, which have `lanes` doubles each, and works on `width` at a time.
    """
    writer = _ModuleWriter(lanes, width)
    most = max(writer.function(name, each, n_registers) for name, each in functions.items())
    return writer.text(), most


def _literal(number: float) -> str:
    return "double 0x" + struct.pack(">d", number).hex().upper()


class _ModuleWriter:
    def __init__(self, lanes: int, width: int) -> None:
        self.lanes, self.width, self.type = lanes, width, f"<{width} x double>"
        self.lines: list[str] = []
        self.constants: dict[str, int] = {}
        self.called: dict[str, int] = {}  # the number of arguments of each function

    def text(self) -> str:
        for name, n_arguments in self.called.items():
            self._library_function(name, n_arguments)
        table = f"[{len(self.constants)} x double]"
        head = [
            f"@constants = constant {table} [{', '.join(self.constants)}]",
            f"@start = global double* getelementptr ({table}, {table}* @constants, i32 0, i32 0)",
        ]
        for op, name in _INTRINSICS.items():
            arguments = ", ".join([self.type] * (3 if op == "fma" else 1))
            head.append(f"declare {self.type} @llvm.{name}.v{self.width}f64({arguments})")
        return "\n".join([*head, *self.lines])

    def function(self, name: str, work: Assignments, first_free: int) -> int:
        """Write a function in pieces that hand values on through further registers. Return the end of those."""
        steps = instructions(list(work.outputs.values()), work.stored.__contains__)
        places = {node: node.value for node, op, _ in steps if op == "input" and isinstance(node.value, int)}
        places |= work.stored
        steps = [step for step in steps if step.op not in ("input", "constant")]
        pieces = [steps[k : k + LONGEST] for k in range(0, len(steps) or 1, LONGEST)]
        last_read = {node: k for k, piece in enumerate(pieces) for step in piece for node in step.operands}
        waiting, taken, end = dict(work.outputs), list[tuple[int, int]](), first_free
        for k, piece in enumerate(pieces):
            self._begin(f"internal void @{name}.{k}(double* noalias %z)")
            values = self._computed(piece, {}, places)
            for node in (step.result for step in piece if last_read.get(step.result, k) > k):
                is_free = taken and taken[0][0] < k
                places[node], end = (heapq.heappop(taken)[1], end) if is_free else (end, end + 1)
                heapq.heappush(taken, (last_read[node], places[node]))
                self._store(values[node], places[node])
            for target in [target for target, node in waiting.items() if node in values or piece is pieces[-1]]:
                self._store(self._value(waiting.pop(target), values, places), target)
            self.lines += ["ret void", "}"]
        self.lines.append(f"define void @{name}(double* %z) nounwind {{")
        for lane in range(0, self.lanes, self.width):
            start = self._named(f"getelementptr double, double* %z, i32 {lane}")
            self.lines += [f"call void @{name}.{k}(double* {start})" for k in range(len(pieces))]
        self.lines += ["ret void", "}"]
        return end

    def _begin(self, signature: str) -> None:
        """The constants are found through a pointer, or LLVM would spend an instruction on the address of each."""
        self.lines += [f"define {signature} nounwind {{", "%constants = load volatile double*, double** @start"]

    def _library_function(self, name: str, n_arguments: int) -> None:
        """Write a function of vectors: from its graph, or else as a call of C's function on each lane."""
        graph = Graph()
        arguments = {graph.input(k): f"%a{k}" for k in range(n_arguments)}
        parameters = ", ".join(f"{self.type} {argument}" for argument in arguments.values())
        self._begin(f"internal fastcc {self.type} @lanes.{name}({parameters})")
        if name in elementary.FUNCTIONS:
            value = elementary.FUNCTIONS[name](*arguments)
            steps = [step for step in instructions([value]) if step.op not in ("input", "constant")]
            self.lines += [f"ret {self.type} {self._computed(steps, arguments, {})[value]}", "}"]
            return
        result = "undef"
        for lane in range(self.width):
            numbers = [self._named(f"extractelement {self.type} {each}, i32 {lane}") for each in arguments.values()]
            number = self._named(f"call double @{name}({', '.join(f'double {each}' for each in numbers)})")
            result = self._named(f"insertelement {self.type} {result}, double {number}, i32 {lane}")
        self.lines += [
            f"ret {self.type} {result}",
            "}",
            f"declare double @{name}({', '.join(['double'] * len(numbers))})",
        ]

    def _computed(
        self, steps: Sequence[Instruction], values: dict[Node, str], places: Mapping[Node, int]
    ) -> dict[Node, str]:
        for node, op, operands in steps:
            values[node] = self._operation(op, *(self._value(operand, values, places) for operand in operands))
        return values

    def _value(self, node: Node, values: Mapping[Node, str], places: Mapping[Node, int]) -> str:
        if node in values:
            return values[node]
        if not isinstance(node.value, float):
            return self._named(f"load {self.type}, {self._place(places[node])}")
        index = self.constants.setdefault(_literal(node.value), len(self.constants))
        number = self._named(
            f"load double, double* {self._named(f'getelementptr double, double* %constants, i32 {index}')}"
        )
        first = self._named(f"insertelement {self.type} undef, double {number}, i32 0")
        return self._named(
            f"shufflevector {self.type} {first}, {self.type} undef, <{self.width} x i32> zeroinitializer"
        )

    def _operation(self, op: str, *operands: str) -> str:
        kind, listed = self.type, ", ".join(f"{self.type} {operand}" for operand in operands)
        if op in _BINARY:
            return self._named(f"{_BINARY[op]} {kind} {', '.join(operands)}")
        if op in _INTRINSICS:
            return self._named(f"call {kind} @llvm.{_INTRINSICS[op]}.v{self.width}f64({listed})")
        if op == "below":
            test = self._named(f"fcmp olt {kind} {operands[0]}, {operands[1]}")
            return self._named(f"select <{self.width} x i1> {test}, {kind} {operands[2]}, {kind} {operands[3]}")
        if op == "mantissa":
            return self._on_bits(operands[0], ("and", 2**52 - 1), ("or", 1023 << 52))
        if op == "exponent":  # it becomes the low bits of 2⁵², which is then subtracted
            return self._plus(self._on_bits(operands[0], ("lshr", 52), ("or", 1075 << 52)), -(2.0**52) - 1023)
        if op == "power_of_two":
            return self._on_bits(self._plus(operands[0], 2.0**52 + 1023), ("shl", 52))
        self.called[op] = len(operands)
        return self._named(f"call fastcc {kind} @lanes.{op}({listed})")

    def _plus(self, value: str, number: float) -> str:
        return self._named(f"fadd {self.type} {value}, <{', '.join([_literal(number)] * self.width)}>")

    def _on_bits(self, value: str, *operations: tuple[str, int]) -> str:
        integers = f"<{self.width} x i64>"
        value = self._named(f"bitcast {self.type} {value} to {integers}")
        for name, number in operations:
            value = self._named(f"{name} {integers} {value}, <{', '.join([f'i64 {number}'] * self.width)}>")
        return self._named(f"bitcast {integers} {value} to {self.type}")

    def _store(self, value: str, register: int) -> None:
        self.lines.append(f"store {self.type} {value}, {self._place(register)}")

    def _place(self, register: int) -> str:
        first = self._named(f"getelementptr double, double* %z, i32 {register * self.lanes}")
        return f"{self.type}* {self._named(f'bitcast double* {first} to {self.type}*')}"

    def _named(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"
