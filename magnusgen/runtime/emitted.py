"""What an emitted module hands to the runtime. The arguments of `Emitted` are part of the kernel format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .base import checks
from .equations.equation import LinearSDE
from .equations.inputs import ExecutorLike, GradientLike, ParamsLike, PrecisionLike, RngLike, StartLike, TimesLike
from .expand import expand
from .jit.program import Program
from .noise.brownian import Brownian
from .parameters.study import read_study
from .results.solution import Solution
from .schemes.step import Step, Tree
from .solve import solve_study
from .stepping.run import RunArguments

FORMATS = (1, 2)
END_OF_KERNEL = "# The kernel ends here."


class Emitted:
    """The module's own kernel runs the equations that it was emitted for. Others get kernels of the same order."""

    step: Step

    def __init__(self, path: str, *, format: int, **fields: Any) -> None:
        self.name = Path(path).stem
        if format not in FORMATS:
            raise ValueError(
                f"{self.name} has format version {format}, and this magnusgen runs version {FORMATS[-1]} and earlier; "
                "upgrade magnusgen, or emit the module again with `magnusgen derive`"
            )
        self._read(Path(path).read_text("utf-8").partition(END_OF_KERNEL)[0], **fields)
        if (cuda := Path(path).with_suffix(".cu")).exists():
            self.step = replace(self.step, cuda_source=cuda.read_text("utf-8"))

    def _read(
        self, source: str, *, order: int, n_noises: int, weighting: str, dim: int | None, modes: int, n_registers: int,
        letters: Sequence[Any], brackets: Sequence[Any], rows: Sequence[Any] = (),
    ) -> None:  # fmt: skip
        self.order, self.n_noises, self.weighting, self.dim = order, n_noises, weighting, dim
        powers = [power for _, power in (*letters, *brackets)]
        tree = Tree([letter for letter, _ in letters], [pair for pair, _ in brackets], powers)
        self.step = Step(tree, n_noises, modes, Program(rows, n_registers, len(powers)), None, source)

    def solve(
        self, sde: LinearSDE, ts: TimesLike, *, x0: StartLike = None, n_paths: int | None = None, rng: RngLike = None,
        brownian: Brownian | None = None, params: ParamsLike = None, gradient: GradientLike = None,
        normalize: bool = False, dt: float | None = None, tol: float | None = None, scheme: str | None = None,
        backend: str = "cpu", dtype: PrecisionLike = None, progress: bool | None = None, executor: ExecutorLike = None,
    ) -> Solution:  # fmt: skip
        """`magnusgen.solve` at this module's order."""
        given = RunArguments(n_paths, rng, brownian, backend, dtype, progress, executor)
        study = read_study(sde, params, gradient, ts, x0, given, normalize)
        self._check(sde, study.first.model.start)
        return solve_study(replace(study, emitted=self.step), study.step_options(self.order, dt, tol, scheme))

    def expand(self, sde: LinearSDE, ts: TimesLike, **keywords: Any) -> Solution:
        """`magnusgen.expand` at this module's order and weighting."""
        if fixed := {"order", "weighting"} & set(keywords):
            raise TypeError(f"{self.name}.expand takes no {fixed.pop()}: it was fixed when the module was emitted")
        if isinstance(sde, LinearSDE):
            self._check(sde, float(checks.times("ts", ts)[0]))
        return expand(sde, ts, order=self.order, weighting=self.weighting, **keywords)

    def _check(self, sde: LinearSDE, start: float) -> None:
        if sde.n_noises not in (0, self.n_noises):
            raise ValueError(
                f"sde has {sde.n_noises} noise(s), and {self.name} was emitted for {self.n_noises}; "
                f"emit one with --noises {sde.n_noises}, or use magnusgen.solve"
            )
        if self.dim not in (None, dim := sde.dim_at(start)):
            raise ValueError(
                f"sde has dimension {dim}, and {self.name} was emitted for {self.dim}; "
                "emit one without --dim, or use magnusgen.solve"
            )
