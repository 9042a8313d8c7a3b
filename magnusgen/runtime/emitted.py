"""What runs the `solve` and `expand` of an emitted module, which import `read_module` or `Emitted` from here."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from . import checksums, tracing
from .base import checks
from .base.alerts import alert
from .equations.equation import LinearSDE
from .equations.inputs import ExecutorLike, GradientLike, ParamsLike, PrecisionLike, RngLike, StartLike, TimesLike
from .expand import expand
from .jit import bridge
from .jit.program import Program
from .noise.brownian import Brownian
from .parameters.study import read_study
from .results.solution import Solution
from .schemes.step import Step, Tree, full_tree
from .solve import solve_study
from .stepping.run import RunArguments

FORMAT = 3  # the latest; modules of earlier formats call `Emitted`


@dataclass(frozen=True)
class EmittedModule:
    """A module's weights run the equations that it was emitted for. Others get derived weights of the same order."""

    path: Path
    order: int
    weighting: str
    dim: int | None
    step: Step
    has_other_edits: bool = False  # whether its user has changed code outside `weights`, which the runtime never runs
    loads_cuda_file: bool = False  # whether the NAME.cu beside it has checksums, which tell if it may be loaded

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def n_noises(self) -> int:
        return self.step.channels

    def solve(
        self, sde: LinearSDE, ts: TimesLike, *, x0: StartLike = None, n_paths: int | None = None, rng: RngLike = None,
        brownian: Brownian | None = None, params: ParamsLike = None, gradient: GradientLike = None,
        normalize: bool = False, dt: float | None = None, tol: float | None = None, scheme: str | None = None,
        backend: str = "cpu", dtype: PrecisionLike = None, progress: bool | None = None, executor: ExecutorLike = None,
    ) -> Solution:  # fmt: skip
        """`magnusgen.solve` at this module's order."""
        given = RunArguments(n_paths, rng, brownian, backend, dtype, progress, executor)
        study = read_study(sde, params, gradient, ts, x0, given, normalize, takes_processes=True)
        self._check(sde, study.first.model.start)
        options = study.step_options(self.order, dt, tol, scheme)
        if self.has_other_edits:
            alert(f"{self.name} was edited outside its weights, and solve does not run that code; call its simulate")
        if self.step.is_edited and options.tol:
            alert(f"the weights of {self.name} were edited, and tol holds only for those that were emitted; give dt")
        step = replace(self.step, cuda_source=self._cuda_source()) if backend == "cuda" else self.step
        return solve_study(replace(study, emitted=step), options)

    def expand(self, sde: LinearSDE, ts: TimesLike, **keywords: Any) -> Solution:
        """`magnusgen.expand` at this module's order and weighting."""
        if fixed := {"order", "weighting"} & set(keywords):
            raise TypeError(f"{self.name}.expand takes no {fixed.pop()}: it was fixed when the module was emitted")
        if isinstance(sde, LinearSDE):
            self._check(sde, float(checks.times("ts", ts)[0]))
        if self.has_other_edits or self.step.is_edited:
            alert(f"{self.name} was edited, and expand runs none of its code; call its simulate")
        return expand(sde, ts, order=self.order, weighting=self.weighting, **keywords)

    def _cuda_source(self) -> str | None:
        """Return the text of the module's CUDA file, or None if a kernel must be printed from its weights."""
        file = self.path.with_suffix(".cu")
        if not (self.loads_cuda_file and file.is_file()):
            return None
        text = file.read_text("utf-8", "replace")
        found = re.search(r"^// Checksums: (-?[\d.]+(?:e[-+]\d+)?) of the weights, and (\w+)", text, re.MULTILINE)
        own = checksums.weights_checksum(self.step.weights, self.step.channels * self.step.modes)
        if found and checksums.is_same_weights(float(found[1]), own) and found[2] == bridge.cuda.kernel_checksum():
            return text
        alert(
            f"{file.name} is not loaded, since it has other weights than {self.path.name} or comes from another "
            "version of magnusgen. A new kernel runs the module's weights; delete the file, or emit both again"
        )
        return None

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


def read_module(names: Mapping[str, Any]) -> EmittedModule:
    """Return the solver of a module of the present format, given its global names."""
    path = Path(names.get("__file__", names["__name__"]))
    _check_format(path, names["FORMAT"])
    tree, shape = full_tree(names["LETTERS"], names["ORDER"]), (names["NOISES"], names["GAUSSIANS"])
    brackets = [[k, *pair] for k, pair in enumerate(tree.pairs, len(tree.letters))]
    if names["BRACKETS"].tolist() != brackets or names["TERMS"] != len(tree.powers):
        raise ValueError(
            f"the terms of {path.stem} were edited, and magnusgen forms only those of its order; call its simulate"
        )
    room, (weights_checksum, code_checksum) = names.get("REGISTERS", names["TERMS"]), names["CHECKSUMS"]
    step = _traced_step(path.stem, names["weights"], tree, shape, room, weights_checksum)
    has_other_edits = False
    with suppress(OSError, SyntaxError, ValueError):  # the file may have gone since it was imported
        source = path.read_text("utf-8")
        has_other_edits = code_checksum in source and checksums.code_checksum(source) != code_checksum
    order, weighting, dim = names["ORDER"], names["WEIGHTING"], names["DIM"]
    return EmittedModule(path, order, weighting, dim, step, has_other_edits, loads_cuda_file=True)


@lru_cache(maxsize=64)
def _traced_step(
    name: str, weights: Callable[..., np.ndarray], tree: Tree, shape: tuple[int, int], room: int, checksum: float
) -> Step:
    program = _traced(name, lambda: tracing.traced_program(getattr(weights, "py_func", weights), shape, room), tree)
    is_edited = not checksums.is_same_weights(checksums.weights_checksum(program, shape[0] * shape[1]), checksum)
    return Step(tree, *shape, program, is_edited=is_edited)


def Emitted(
    path: str, *, format: int, order: int, n_noises: int, weighting: str, dim: int | None, modes: int, n_registers: int,
    letters: Sequence[Any], brackets: Sequence[Any], rows: Sequence[Any] = (),
) -> EmittedModule:  # fmt: skip
    """Return the solver of a module of format 1 or 2, whose weights are either `rows` or a part of its own kernel.

    Only those weights are taken from it. They run in the present kernels, on the CPU and on a device, since nothing
    shows whether the module's own kernel and its NAME.cu read a job as the runtime now packs it.
    """
    file = Path(path)
    _check_format(file, format)
    powers = [power for _, power in (*letters, *brackets)]
    tree = Tree([letter for letter, _ in letters], [pair for pair, _ in brackets], powers)
    if rows:
        program = Program(rows, n_registers, len(powers))
    else:
        source, sizes = file.read_text("utf-8"), (n_noises * modes, n_registers, len(powers))
        program = _traced(file.stem, lambda: tracing.traced_kernel_part(source, *sizes), tree)
    return EmittedModule(file, order, weighting, dim, Step(tree, n_noises, modes, program))


def _traced(name: str, trace: Callable[[], Program], tree: Tree) -> Program:
    """Return `trace()`, or refuse weights that were edited into something that kernels cannot run."""
    try:
        program = trace()
        if program.n_outputs != len(tree.powers):
            raise ValueError(f"it gives {program.n_outputs} weights for {len(tree.powers)} terms")
    except Exception as error:  # it is the user's code, which may raise anything
        raise ValueError(
            f"the weights of {name} were edited, and solve runs only a polynomial in the Gaussians for each term; "
            "write them so, or call the module's simulate"
        ) from error
    return program


def _check_format(path: Path, format: int) -> None:
    if format > FORMAT:
        raise ValueError(
            f"{path.stem} has format version {format}, and this magnusgen runs version {FORMAT} and earlier; "
            "upgrade magnusgen, or emit the module again with `magnusgen derive`"
        )
