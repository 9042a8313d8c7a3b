"""The equation, as the user states it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.limits import MAX_NOISES
from ..noise.coloured.processes import ColouredProcess
from . import coefficients, offsets
from .coefficients import Coefficient, SparseFormula
from .field_noise import FieldNoise, spare_noises
from .inputs import CoefficientLike, CoefficientsLike
from .mass import Mass, read_mass, stays_apart
from .parametric import Parametric
from .samples import Sampled, Value


class LinearSDE(Parametric):
    """dX = (B X + b) dt + Σ_j (A_j X + a_j) dW_j.

    Args:
        drift: B. A number, matrix, sparse matrix, SymPy matrix in `t` and `W(t)`, function of time or `Sampled`.
            Any other symbol in a formula is a parameter, whose value `params` gives to `solve`.
        diffusion: A, or a list with one A_j for each noise.
        calculus: "ito" or "stratonovich".
        drift_offset: b: a vector of shape (d,), in any of those forms.
        diffusion_offset: a, or a list with one a_j for each noise.
        correlation: the q×q correlation of the W_j.
        mass: a constant, invertible M, dense or sparse, for M dX in place of dX. A sparse one is only factored. If it
            is small, dense or diagonal, the coefficients are divided by it at once, and `mass` is then None.
        field_noise: more additive noise, as `discretize` makes it. Additive noises past the 64th become that.

    Example:
        >>> import magnusgen as mg, sympy
        >>> sde = mg.LinearSDE(drift=[[0, 1], [-sympy.Symbol("k"), 0]], diffusion_offset=[0, sympy.cos(mg.t)])
        >>> sde.dim, sde.n_noises, sde.parameters
        (2, 1, ('k',))
    """

    drift: Coefficient
    diffusion: tuple[Coefficient, ...]
    calculus: str
    drift_offset: Coefficient
    diffusion_offset: np.ndarray | tuple[Coefficient, ...] | None
    correlation: np.ndarray | None
    field_noise: FieldNoise | None
    mass: Mass | None = None  # by which the coefficients have yet to be divided
    points: tuple[np.ndarray, ...] | None = None
    fields: tuple[str, ...] = ()  # the names of an SPDE's fields
    is_tangent = False  # whether the lower half of its state is the derivative of the upper half in a parameter
    # Gives a warning if the equation is unsound for the points of a sweep, the times and the start.
    objection: Callable[[Iterable[Mapping[str, Value]], np.ndarray, np.ndarray], str | None] | None = None
    processes: tuple[tuple[str, ColouredProcess], ...] = ()  # by name; they drive its last diffusions
    _dim: int | None

    def __init__(
        self,
        *,
        drift: CoefficientLike = None,
        diffusion: CoefficientsLike = None,
        calculus: str = "ito",
        drift_offset: CoefficientLike = None,
        diffusion_offset: CoefficientsLike = None,
        correlation: ArrayLike | None = None,
        mass: CoefficientLike = None,
        field_noise: FieldNoise | None = None,
    ) -> None:
        fields = self.__dict__
        fields["origin"] = (os.urandom(16),)
        fields["calculus"] = checks.choice("calculus", calculus, ("ito", "stratonovich"))
        fields["drift"] = coefficients.read("drift", drift)
        fields["diffusion"] = coefficients.read_several("diffusion", diffusion)
        fields["drift_offset"] = offsets.read("drift_offset", drift_offset)
        is_scalar = 1 in map(coefficients.size, (self.drift, *self.diffusion, self.drift_offset))
        fields["diffusion_offset"] = offsets.read_several("diffusion_offset", diffusion_offset, is_scalar)
        if not isinstance(field_noise, FieldNoise | None):
            raise TypeError(f"field_noise is for mg.discretize; give diffusion_offset, got {checks.show(field_noise)}")
        fields["field_noise"] = field_noise
        if mass is not None:
            self._take_mass(mass)
        correlation = self._gather_spare_noises(correlation)
        fields["_dim"] = self._common_size()
        fields["diffusion"] = self.diffusion or (None,) * self._implied_noises()
        self._check_noises()
        self._check_samples()
        fields["correlation"] = read_correlation(correlation, len(self.diffusion))

    @property
    def n_noises(self) -> int:
        """The Brownian motions: one for each diffusion, and then those of the field noise."""
        return len(self.diffusion) - len(self.processes) + (self.field_noise.n_noises if self.field_noise else 0)

    @property
    def dim(self) -> int:
        """d. If only functions were given, and no solve has called them yet, this calls one at time 0."""
        return self.dim_at(0.0)

    @property
    def n_matrices(self) -> int:
        return 1 + len(self.diffusion)

    def named_coefficients(self) -> list[tuple[str, Coefficient]]:
        """B, A₁, A₂, …, with the names that errors give them."""
        return [("drift", self.drift), *_numbered("diffusion", self.diffusion)]

    def offsets(self) -> list[Coefficient]:
        """b, a₁, a₂, …: one for each coefficient."""
        noises = [None] * len(self.diffusion) if self.diffusion_offset is None else list(self.diffusion_offset)
        return [self.drift_offset, *noises]

    def parts(self) -> list[tuple[str, Coefficient]]:
        """The coefficients and then the offsets, with their names. The scale of a field noise comes last."""
        drift, *noises = self.offsets()
        field = [("field_noise", self.field_noise.scale)] if self.field_noise else []
        return [*self.named_coefficients(), ("drift_offset", drift), *_numbered("diffusion_offset", noises), *field]

    def dim_at(self, t: float) -> int:
        """`dim`, for functions that have no value at time 0."""
        if self._dim is None:
            name, function = next(pair for pair in self.parts() if pair[1] is not None)
            assert callable(function)
            read = offsets.read_constant if "offset" in name else coefficients.read_constant
            self.__dict__["_dim"] = read(f"{name}({t:g})", function(t)).shape[0]
        return self.__dict__["_dim"]

    def bind(self, values: Mapping[str, Value]) -> Self:
        if (made := super().bind(values)) is self:
            return self
        if len(made.diffusion) > MAX_NOISES:
            made.__dict__["correlation"] = made._gather_spare_noises(made.correlation)
            made._check_noises()
        made._check_samples()
        return made

    def for_legacy_noise(self) -> Self:
        """Return the equation whose field noise reads the motions of a noise that `is_legacy` as they were meant."""
        if not self.field_noise:
            return self
        made = self._copy()
        made.__dict__["field_noise"] = self.field_noise.for_legacy_noise()
        return made

    def as_tangent(self, name: str, parts: Sequence[Coefficient]) -> "LinearSDE":
        """The equation whose `parts` are the blocks [[M, 0], [∂M/∂name, M]] of this one's."""
        made = self.with_parts(parts)
        made.__dict__.update(is_tangent=True, origin=(*self.origin, name), _dim=2 * self.dim)
        made.__dict__.update(mass=self.mass and self.mass.doubled())
        return made

    def with_processes(
        self, processes: tuple[tuple[str, ColouredProcess], ...], matrices: Sequence[Coefficient],
        pushes: Sequence[Coefficient], correlation: np.ndarray | None,
    ) -> Self:  # fmt: skip
        """The equation with these coefficients and offsets, of which the last belong to the `processes`."""
        made = self._copy()
        made.__dict__.update(drift=matrices[0], diffusion=tuple(matrices[1:]), drift_offset=pushes[0])
        made.__dict__.update(diffusion_offset=offsets.joined(pushes[1:]), correlation=correlation, processes=processes)
        return made

    def without_offsets(self) -> Self:
        """Return the equation that the difference of two solutions obeys. It takes the same parameters, used or not."""
        made = self._copy()
        vars(made).update(
            drift_offset=None, diffusion_offset=None, parameters=self.parameters, origin=(os.urandom(16),)
        )
        return made

    def without_noise(self) -> Self:
        """Return the ODE that has only the drift and its offset."""
        made = self._copy()
        vars(made).update(diffusion=(), diffusion_offset=None, correlation=None, field_noise=None)
        vars(made).update(origin=(os.urandom(16),))
        return made

    def with_parts(self, parts: Sequence[Coefficient]) -> Self:
        made, q = self._copy(), len(self.diffusion)
        made.__dict__.update(drift=parts[0], diffusion=tuple(parts[1 : q + 1]), drift_offset=parts[q + 1])
        pushes = None if self.diffusion_offset is None else offsets.joined(parts[q + 2 : 2 * q + 2])
        field = self.field_noise and replace(self.field_noise, scale=parts[-1])
        made.__dict__.update(diffusion_offset=pushes, field_noise=field)
        return made

    def _take_mass(self, given: object) -> None:
        """Keep the mass matrix, or divide the coefficients and the offsets by it."""
        mass, fields = read_mass(given), self.__dict__
        if self._common_size() not in (None, rows := mass.matrix.shape[0]):
            raise ValueError(f"mass must have the dimension {self._common_size()} of the coefficients, got {rows}")
        matrices = [self.drift, *self.diffusion]
        if stays_apart(mass, given, matrices) or self.field_noise:
            fields.update(mass=mass, drift=0 * mass.matrix if self.drift is None else self.drift)
            return
        drift, *diffusion = (mass.divided(name, c, False) for name, c in self.named_coefficients())
        fields.update(
            drift=drift, diffusion=tuple(diffusion), drift_offset=mass.divided("drift_offset", self.drift_offset, True)
        )
        if self.diffusion_offset is not None:
            fields["diffusion_offset"] = offsets.joined(
                [mass.divided("diffusion_offset", a, True) for a in self.diffusion_offset]
            )

    def _common_size(self) -> int | None:
        sizes = {name: coefficients.size(c) for name, c in self.parts() if c is not None}
        if not sizes:
            raise ValueError("an equation needs a drift, a diffusion or an offset, got none")
        known = {name: d for name, d in sizes.items() if d is not None}
        if len(set(known.values())) > 1:
            found = ", ".join(f"{d} for {name}" for name, d in known.items())
            hint = "; a number is a 1×1 matrix, so write c * numpy.eye(d)" if 1 in known.values() else ""
            raise ValueError(f"all coefficients must have one dimension, got {found}{hint}")
        return next(iter(known.values()), None)

    def _gather_spare_noises(self, correlation: ArrayLike | None) -> ArrayLike | None:
        """Past the limit, constant additive noises become a field noise. Returns the correlation of the others."""
        pushes, fields = self.diffusion_offset, self.__dict__
        if isinstance(pushes, np.ndarray) and len(pushes) > MAX_NOISES and not self.field_noise:
            parted = spare_noises(self.diffusion, pushes, read_correlation(correlation, len(pushes)))
            fields["diffusion"], fields["diffusion_offset"], correlation, fields["field_noise"] = parted
        return correlation

    def _implied_noises(self) -> int:
        if self.diffusion_offset is not None:
            return len(self.diffusion_offset)
        return min(1, max(coefficients.last_noise(name, c, is_formal=True) for name, c in self.parts()))

    def _check_noises(self) -> None:
        q = len(self.diffusion)
        if q > MAX_NOISES and (self.diffusion_offset is None or not self.parameters):  # else they may yet be constant
            raise ValueError(
                f"diffusion must have at most the limit of {MAX_NOISES} noises, got {q}. Additive ones do not count, "
                "if their offsets are the same at all times and on all paths"
            )
        if self.diffusion_offset is not None and len(self.diffusion_offset) != q:
            raise ValueError(
                f"diffusion_offset must have shape ({q}, {self._dim}), a row for each noise, "
                f"got {len(self.diffusion_offset)} row(s)"
            )
        for name, coefficient in self.parts():
            if (last := coefficients.last_noise(name, coefficient, is_formal=True)) > q:
                raise ValueError(
                    f"{name} uses noise({last}), but the equation has {q} noise(s); "
                    "give diffusion a zero matrix for each noise that only drives coefficients"
                )

    def _check_samples(self) -> None:
        held = [(name, value) for name, c in self.parts() for value in coefficients.data(c) if value.n_paths]
        is_stratonovich = self.calculus == "stratonovich" and self.n_noises
        for name, value in held:
            if isinstance(value, Sampled) and name.startswith("diffusion") and is_stratonovich:
                raise ValueError(
                    f"calculus='stratonovich' cannot be converted when {name} is sampled for each path, since samples "
                    "do not say how it varies with the noise; give the Itô form, or a SymPy matrix in W"
                )
        if len({value.n_paths for _, value in held}) > 1:
            found = " and ".join(dict.fromkeys(f"{value.n_paths} in {name}" for name, value in held))
            raise ValueError(f"all that is Sampled or PerPath must be for the same n_paths, got {found}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"LinearSDE is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"LinearSDE is immutable; build a new one to drop {name}")

    def __repr__(self) -> str:
        kinds = dict.fromkeys(_kind(c) for _, c in self.named_coefficients() if c is not None)
        parts = [f"dim={self._dim or '?'}", f"n_noises={self.n_noises}", f"calculus={self.calculus!r}", *kinds]
        if self.drift_offset is not None or self.diffusion_offset is not None:
            parts.append("offsets")
        if self.field_noise:
            parts.append("field noise")
        if self.mass:
            parts.append("mass")
        if self.correlation is not None:
            parts.append("correlated")
        if self.parameters:
            parts.append(f"parameters={self.parameters}")
        return f"LinearSDE({', '.join(parts)})"


def _numbered(name: str, parts: Sequence[Coefficient]) -> list[tuple[str, Coefficient]]:
    return [(name if len(parts) == 1 else f"{name}[{j}]", c) for j, c in enumerate(parts)]


def _kind(coefficient: Coefficient) -> str:
    coefficient = coefficients.formula(coefficient)
    if isinstance(coefficient, Sampled):
        return "sampled"
    if isinstance(coefficient, SparseFormula):
        return "sparse formula"
    if coefficients.is_symbolic(coefficient):
        return "formula"
    return "function" if callable(coefficient) else "sparse" if coefficients.is_scipy(coefficient) else "constant"


def read_correlation(value: ArrayLike | None, q: int) -> np.ndarray | None:
    if value is None:
        return None
    rho = checks.array("correlation", value, real=True)
    if rho.shape != (q, q) or not q:
        raise ValueError(f"correlation must have shape ({q}, {q}), a row and a column for each noise, got {rho.shape}")
    if abs(rho - rho.T).max() > 1e-10 or abs(rho.diagonal() - 1).max() > 1e-10:
        raise ValueError(f"correlation must be symmetric with ones on its diagonal, got {checks.show(rho.tolist())}")
    if (lowest := np.linalg.eigvalsh(rho)[0]) < -1e-10:
        raise ValueError(f"correlation must be positive semidefinite, got an eigenvalue of {lowest:.3g}")
    return rho
