"""Building programs of the kernel IR, which `runtime.jit.program` declares."""

from collections.abc import Iterable

from ..runtime.jit.program import Assignment, Program, Term


class Builder:
    """Builds a `Program` by handing out registers and collecting the rows that set them."""

    def __init__(self, n_inputs: int) -> None:
        self.n_registers = 1 + n_inputs
        self.rows: list[Assignment] = []

    def reserve(self) -> int:
        self.n_registers += 1
        return self.n_registers - 1

    def assign(self, terms: Iterable[Term], target: int | None = None) -> int:
        target = self.reserve() if target is None else target
        self.rows.append((target, tuple(terms)))
        return target

    def finish(self, outputs: Iterable[Iterable[Term]]) -> Program:
        """Return a program of the rows since the last call, followed by one row for each output."""
        sums = [tuple(terms) for terms in outputs]  # reading them may take registers, and outputs must come last
        for terms in sums:
            self.assign(terms)
        rows, self.rows = tuple(self.rows), []
        return Program(rows, self.n_registers, len(sums))
