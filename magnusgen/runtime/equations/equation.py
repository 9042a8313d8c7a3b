"""The equation, as the user states it."""

from typing import Any

import numpy as np

from ..base import checks
from ..base.limits import MAX_NOISES
from . import coefficients
from .coefficients import Sampled, SparseFormula


class LinearSDE:
    """dX = (B X + b) dt + Σ_j (A_j X + a_j) dW_j.

    Args:
        drift: B. A number, matrix, sparse matrix, SymPy matrix in `t` and `W(t)`, function of time or `Sampled`.
        diffusion: A, or a list with one A_j for each noise.
        calculus: "ito" or "stratonovich".
        drift_offset: b, of shape (d,).
        diffusion_offset: a, of shape (d,), or (q, d) for q noises.
        correlation: the q×q correlation of the W_j.
    """

    drift: Any
    diffusion: tuple[Any, ...]
    calculus: str
    drift_offset: np.ndarray | None
    diffusion_offset: np.ndarray | None
    correlation: np.ndarray | None
    points: tuple[np.ndarray, ...] | None = None
    _dim: int | None

    def __init__(
        self,
        *,
        drift: Any = None,
        diffusion: Any = None,
        calculus: str = "ito",
        drift_offset: Any = None,
        diffusion_offset: Any = None,
        correlation: Any = None,
    ) -> None:
        fields = self.__dict__
        fields["calculus"] = checks.choice("calculus", calculus, ("ito", "stratonovich"))
        fields["drift"] = coefficients.read("drift", drift)
        fields["diffusion"] = coefficients.read_several("diffusion", diffusion)
        fields["drift_offset"] = _offset("drift_offset", drift_offset, 1)
        fields["diffusion_offset"] = _offset("diffusion_offset", diffusion_offset, 2)
        fields["_dim"] = self._common_size()
        fields["diffusion"] = self.diffusion or (None,) * self._implied_noises()
        self._check_noises()
        fields["correlation"] = _correlation(correlation, self.n_noises)

    @property
    def n_noises(self) -> int:
        return len(self.diffusion)

    @property
    def dim(self) -> int:
        """d. If only functions were given, and no solve has called them yet, this calls one at time 0."""
        return self.dim_at(0.0)

    def named_coefficients(self) -> list[tuple[str, Any]]:
        """Every coefficient, the drift first, with the name that errors give it."""
        names = [f"diffusion[{j}]" for j in range(self.n_noises)] if self.n_noises != 1 else ["diffusion"]
        return [("drift", self.drift), *zip(names, self.diffusion)]

    def offsets(self) -> list[np.ndarray | None]:
        """b, a₁, a₂, …: one for each coefficient."""
        noises: Any = [None] * self.n_noises if self.diffusion_offset is None else self.diffusion_offset
        return [self.drift_offset, *noises]

    def dim_at(self, t: float) -> int:
        """`dim`, for functions that have no value at time 0."""
        if self._dim is None:
            name, function = next(pair for pair in self.named_coefficients() if pair[1] is not None)
            self.__dict__["_dim"] = coefficients.read_constant(f"{name}({t:g})", function(t)).shape[0]
        return self.__dict__["_dim"]

    def _common_size(self) -> int | None:
        sizes = {name: coefficients.size(c) for name, c in self.named_coefficients() if c is not None}
        offsets = {"drift_offset": self.drift_offset, "diffusion_offset": self.diffusion_offset}
        sizes |= {name: offset.shape[-1] for name, offset in offsets.items() if offset is not None}
        if not sizes:
            raise ValueError("an equation needs a drift, a diffusion or an offset, got none")
        known = {name: d for name, d in sizes.items() if d is not None}
        if len(set(known.values())) > 1:
            found = ", ".join(f"{d} for {name}" for name, d in known.items())
            hint = "; a number is a 1×1 matrix, so write c * numpy.eye(d)" if 1 in known.values() else ""
            raise ValueError(f"all coefficients must have one dimension, got {found}{hint}")
        return next(iter(known.values()), None)

    def _implied_noises(self) -> int:
        if self.diffusion_offset is not None:
            return len(self.diffusion_offset)
        return min(1, coefficients.last_noise("drift", self.drift))

    def _check_noises(self) -> None:
        q = self.n_noises
        if q > MAX_NOISES:
            raise ValueError(f"diffusion must have at most the limit of {MAX_NOISES} noises, got {q}")
        if self.diffusion_offset is not None and len(self.diffusion_offset) != q:
            raise ValueError(
                f"diffusion_offset must have shape ({q}, {self._dim}), a row for each noise, "
                f"got {len(self.diffusion_offset)} row(s)"
            )
        for name, coefficient in self.named_coefficients():
            if (last := coefficients.last_noise(name, coefficient)) > q:
                raise ValueError(
                    f"{name} uses noise({last}), but the equation has {q} noise(s); "
                    "give diffusion a zero matrix for each noise that only drives coefficients"
                )
            per_path = isinstance(coefficient, Sampled) and coefficient.n_paths is not None
            if per_path and name != "drift" and self.calculus == "stratonovich":
                raise ValueError(
                    f"calculus='stratonovich' cannot be converted when {name} is sampled for each path, since samples "
                    "do not say how it varies with the noise; give the Itô form, or a SymPy matrix in W"
                )
        counts = {c.n_paths for _, c in self.named_coefficients() if isinstance(c, Sampled) and c.n_paths}
        if len(counts) > 1:
            raise ValueError(f"drift and diffusion must be Sampled for the same n_paths, got {sorted(counts)}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"LinearSDE is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"LinearSDE is immutable; build a new one to drop {name}")

    def __repr__(self) -> str:
        kinds = dict.fromkeys(_kind(c) for _, c in self.named_coefficients() if c is not None)
        parts = [f"dim={self._dim or '?'}", f"n_noises={self.n_noises}", f"calculus={self.calculus!r}", *kinds]
        if self.drift_offset is not None or self.diffusion_offset is not None:
            parts.append("offsets")
        if self.correlation is not None:
            parts.append("correlated")
        return f"LinearSDE({', '.join(parts)})"


def _kind(coefficient: Any) -> str:
    if isinstance(coefficient, Sampled):
        return "sampled"
    if isinstance(coefficient, SparseFormula):
        return "sparse formula"
    if coefficients.is_symbolic(coefficient):
        return "formula"
    return "function" if callable(coefficient) else "sparse" if coefficients.is_scipy(coefficient) else "constant"


def _offset(name: str, value: Any, n_axes: int) -> np.ndarray | None:
    if value is None:
        return None
    offset = checks.array(name, value)
    if offset.ndim > n_axes or not offset.size:
        raise ValueError(f"{name} must have shape {'(d,)' if n_axes == 1 else '(d,) or (q, d)'}, got {offset.shape}")
    return offset.reshape((1,) * (n_axes - offset.ndim) + offset.shape)


def _correlation(value: Any, q: int) -> np.ndarray | None:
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
