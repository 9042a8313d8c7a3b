"""What one set of emitted files computes. The printers and the templates read nothing else."""

from dataclasses import dataclass

from ..runtime.jit.program import DerivedStep


@dataclass(frozen=True)
class EmittedEquation:
    """The equation that the files are specialised to. Any text of the user's in it is already escaped."""

    digest: str
    coefficients: list[str]  # such as "B = [[0, 1], [-k, 0]]", or none if they are long
    parameters: list[str]
    is_complex: bool
    has_offsets: bool
    is_correlated: bool
    logarithm: str  # the source of that function, if the module has it


@dataclass(frozen=True)
class Solver:
    """All that the printers and the templates know of one set of emitted files."""

    name: str
    order: int
    n_noises: int
    weighting: str
    is_ito: bool
    dim: int | None  # of the equation, if it is fixed
    scheme: DerivedStep
    default_modes: int  # the Gaussians for each noise and step that a solve with `dt` draws
    problem: EmittedEquation | None
    n_derived: int  # the terms that are written out: all, unless an equation's would take too long
    text: list[str]  # each of them
    latex: str

    @property
    def made_for(self) -> str:
        return made_for(self.n_noises, self.dim, self.problem.digest if self.problem else None)


def made_for(n_noises: int, dim: int | None, digest: str | None) -> str:
    """The equations that a module serves, in words."""
    which = "any equation" if digest is None else f"the equation {digest}" if digest else "one equation"
    return f"{which}{f' of size {dim}' if dim else ''} with {n_noises} noise{'s' * (n_noises != 1)}"
