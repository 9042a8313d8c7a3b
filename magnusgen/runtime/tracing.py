"""Reading an emitted module's `weights` as a `Program`, by running it on stand-ins for the Gaussians."""

import ast
from collections.abc import Callable, Iterable
from functools import reduce
from numbers import Real
from operator import mul
from typing import Any

import numpy as np

from .jit.program import Assignment, Program, Term


class Recorder:
    """The rows of the program that is being traced. A sum that is needed twice gets one row."""

    def __init__(self, n_inputs: int) -> None:
        self.first = 1 + n_inputs
        self.registers: dict[tuple[Term, ...], int] = {}

    def register(self, terms: tuple[Term, ...]) -> int:
        return self.registers.setdefault(terms, self.first + len(self.registers))

    def program(self, outputs: Iterable["Traced"]) -> Program:
        sums = [output.terms for output in outputs]
        rows: list[Assignment] = list(enumerate([*self.registers, *sums], self.first))
        return Program(tuple(rows), self.first + len(rows), len(sums))


class Traced:
    """A sum of scaled products of two registers. It has the arithmetic of polynomials, and refuses all else."""

    def __init__(self, recorder: Recorder, terms: tuple[Term, ...]) -> None:
        self.recorder, self.terms = recorder, terms

    def __add__(self, other: object) -> "Traced":
        return Traced(self.recorder, self.terms + _traced(self.recorder, other).terms)

    def __mul__(self, other: object) -> "Traced":
        if isinstance(other, Real):
            return Traced(self.recorder, tuple((float(other) * c, i, j) for c, i, j in self.terms))
        (a, left), (b, right) = self._as_register(), _traced(self.recorder, other)._as_register()
        return Traced(self.recorder, ((a * b, max(left, right), min(left, right)),))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Traced":
        return self * -1

    def __sub__(self, other: object) -> "Traced":
        return self + -_traced(self.recorder, other)

    def __rsub__(self, other: object) -> "Traced":
        return -self + other

    def __truediv__(self, other: float) -> "Traced":
        return self * (1 / other)

    def __pow__(self, power: float) -> "Traced":
        if power != int(power) or power < 0:
            raise TypeError(f"{power} is no power of a polynomial")
        return reduce(mul, [self] * int(power), _traced(self.recorder, 1))

    def __eq__(self, other: object) -> bool:
        raise TypeError("it tests the value of a Gaussian")

    def __bool__(self) -> bool:
        return self == 0

    def _as_register(self) -> tuple[float, int]:
        """Return a factor and a register whose product this is."""
        if len(self.terms) != 1:
            return 1.0, self.recorder.register(self.terms)
        factor, left, right = self.terms[0]
        return factor, self.recorder.register(((1.0, left, right),)) if right else left


def _traced(recorder: Recorder, value: object) -> Traced:
    if isinstance(value, Traced):
        return value
    if not isinstance(value, Real):
        raise TypeError(f"it holds a {type(value).__name__} where a real number belongs")
    return Traced(recorder, ((float(value), 0, 0),) if value else ())


def traced_program(weights: Callable[..., np.ndarray], shape: tuple[int, int], room: int) -> Program:
    """Return the program of `weights(xi, out)`, where `xi` has this shape and `out` has `room` entries."""
    recorder = Recorder(shape[0] * shape[1])
    xi = np.array([Traced(recorder, ((1.0, k, 0),)) for k in range(1, recorder.first)], object).reshape(shape)
    return recorder.program(_traced(recorder, weight) for weight in weights(xi, np.full(room, None)))


class _Pointer:
    """Registers as the kernel dialect addresses them, where adding a number moves on by so many."""

    def __init__(self, registers: list[Traced], start: int = 0) -> None:
        self.registers, self.start = registers, start

    def __add__(self, offset: int) -> "_Pointer":
        return _Pointer(self.registers, self.start + offset)

    def __getitem__(self, k: int) -> Traced:
        return self.registers[self.start + k]

    def __setitem__(self, k: int, value: object) -> None:
        self.registers[self.start + k] = _traced(self.registers[0].recorder, value)


def traced_kernel_part(source: str, n_inputs: int, n_registers: int, n_outputs: int) -> Program:
    """Return the program of the `weights` in a module of format 1 or 2, which has it in the kernel dialect."""
    part = next(node for node in ast.parse(source).body if getattr(node, "name", "") == "weights")
    assert isinstance(part, ast.FunctionDef)
    part.decorator_list = []
    names: dict[str, Any] = {"Any": Any, "fma": lambda a, b, c: c + a * b}
    exec(compile(ast.Module([part], []), "weights", "exec"), names)
    recorder = Recorder(n_inputs)
    registers = [Traced(recorder, ((1.0, k, 0),) if k <= n_inputs else ()) for k in range(n_registers)]
    names["weights"](_Pointer(registers), None, None, None)
    return recorder.program(registers[-n_outputs:])
