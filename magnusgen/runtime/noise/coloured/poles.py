"""The poles of a rational function that fits a spectrum. They are added greedily, and moved by Gauss and Newton.

A pole p = −γ + i f₀ adds Re(r / (if − p) + r̄ / (if − p̄)) to the spectrum, with a residue r that least squares find.
"""

from typing import NamedTuple

import numpy as np

MOST_STATES = 200  # A real pole takes one, and any other two.
ROUND = 0.15  # of the poles so far, that are added before all are moved
MOVES, DAMPINGS = 3, (0.01, 1, 100)  # Levenberg's steps in a round, and their dampings in units of the squared error
N_REGIONS = 3  # of the frequencies, each of which offers the poles near its largest error
RIDGE = 1e-12  # of its diagonal, which keeps a matrix of normal equations regular
LONGEST_MOVE = 0.6  # of a pole's γ
NARROWEST = 0.2  # of its panel, below which the γ of a pole would let it hide between the frequencies


class Target(NamedTuple):
    """A spectrum at the frequencies `f`, with the error that each value may have."""

    f: np.ndarray
    density: np.ndarray
    allowed: np.ndarray
    widths: np.ndarray  # of the panel that each frequency lies in
    high: float  # the end of the band


class PoleFit(NamedTuple):
    """The best fit with some poles. Errors are in units of those allowed."""

    poles: np.ndarray
    basis: np.ndarray  # orthonormal columns that span what the poles can add
    errors: np.ndarray
    residues: np.ndarray

    @classmethod
    def of(cls, target: Target, poles: np.ndarray) -> "PoleFit":
        columns, wanted, used = _columns(target, poles), target.density / target.allowed, _used(poles)
        basis, triangle = np.linalg.qr(columns[:, used])
        residues = np.zeros(used.shape)
        residues[used] = np.linalg.solve(triangle, shares := wanted @ basis)
        return cls(poles, basis, wanted - basis @ shares, residues @ [1, 1j])


def fitting_poles(target: Target, first: np.ndarray) -> PoleFit:
    """Add to the `first` poles until the target is met or there are too many, and then drop those that are spare."""
    fit = PoleFit.of(target, first)
    while abs(fit.errors).max() > 1 and fit.basis.shape[1] < MOST_STATES:
        for _ in range(1 + int(ROUND * len(fit.poles))):
            fit = _with_a_pole(target, fit)
        fit = _settled(target, fit.poles)
    count = len(fit.poles) // 6 if abs(fit.errors).max() <= 1 else 0
    while count:
        fewer = _settled(target, _without_weakest(target, fit.poles, count))
        fit, count = (fewer, count) if abs(fewer.errors).max() <= 1 else (fit, count // 2)
    return fit


def _settled(target: Target, poles: np.ndarray) -> PoleFit:
    fit = PoleFit.of(target, poles)
    for _ in range(MOVES):
        fit = _moved(target, fit)
    return fit


def _without_weakest(target: Target, poles: np.ndarray, count: int) -> np.ndarray:
    """Drop, one at a time, the pole without which the squared error grows least."""
    used = _used(poles)
    basis, triangle = np.linalg.qr(_columns(target, poles)[:, used])
    duals, shares, owners = np.linalg.inv(triangle), (target.density / target.allowed) @ basis, used.nonzero()[0]
    kept = list(range(len(poles)))
    for _ in range(min(count, len(poles) - 1)):
        own = [np.linalg.qr(duals[owners == k].T)[0] for k in kept]  # what only that pole adds to the span
        weakest = int(np.argmin([np.linalg.norm(shares @ each) for each in own]))
        duals = duals - duals @ own[weakest] @ own[weakest].T
        kept.pop(weakest)
    return poles[kept]


def _used(poles: np.ndarray) -> np.ndarray:
    """Return whether each pole has a real, and an imaginary, part in its residue."""
    return np.column_stack([np.ones(len(poles), bool), poles.imag != 0])


def _columns(target: Target, poles: np.ndarray, residues: np.ndarray | float = 1.0, power: int = 1) -> np.ndarray:
    """Return what a real and an imaginary factor on each term add, with the shape (frequency, pole, 2)."""
    s = 1j * target.f[:, None]
    above, below = residues / (s - poles) ** power, np.conj(residues) / (s - poles.conj()) ** power
    return np.stack([(above + below).real, (below - above).imag], axis=-1) / target.allowed[:, None, None]


def _with_a_pole(target: Target, fit: PoleFit) -> PoleFit:
    """Add the pole, of those near large errors, that takes most off the squared error. The residues go out of date."""
    parts = np.array_split(np.arange(len(target.f)), N_REGIONS)
    candidates = np.concatenate([_candidates(target, part[abs(fit.errors[part]).argmax()]) for part in parts])
    columns = _columns(target, candidates)
    columns = (columns / (np.linalg.norm(columns, axis=0) + np.finfo(float).tiny)).reshape(len(columns), -1)
    columns = (columns - fit.basis @ (fit.basis.T @ columns)).reshape(len(columns), -1, 2).swapaxes(0, 1)
    pulls, gram = fit.errors @ columns, columns.mT @ columns * (1 + RIDGE * np.eye(2)) + RIDGE**2 * np.eye(2)
    counts = _used(candidates).sum(axis=1)
    best = int((np.vecdot(pulls, np.linalg.solve(gram, pulls[..., None])[..., 0]) / counts).argmax())
    new = columns[best, :, : counts[best]]
    new = np.linalg.qr(new - fit.basis @ (fit.basis.T @ new))[0]
    poles, basis = np.append(fit.poles, candidates[best]), np.hstack([fit.basis, new])
    return PoleFit(poles, basis, fit.errors - new @ (fit.errors @ new), fit.residues)


def _candidates(target: Target, place: int) -> np.ndarray:
    """Return poles of many widths around one of the frequencies, and some that are real."""
    f, width = min(target.f[place], 4 * target.high), min(target.widths[place], 4 * target.high)
    widths = np.geomspace(NARROWEST * width, max(2 * f, width), 6)[:, None]
    centres = np.maximum(abs(f + widths * [-1, 0, 1]), widths / 4)
    return np.append(-widths + 1j * centres, -f * 2.0 ** np.arange(-2, 2))


def _moved(target: Target, fit: PoleFit) -> PoleFit:
    """Take one damped step of variable projection (Kaufman, 1975), if that lessens the squared error."""
    gammas, used, square = -fit.poles.real, _used(fit.poles), fit.errors @ fit.errors
    slopes = _columns(target, fit.poles, fit.residues * gammas, power=2)[:, used]
    slopes -= fit.basis @ (fit.basis.T @ slopes)
    gram, pulls, moves = slopes.T @ slopes, fit.errors @ slopes, np.zeros(used.shape)
    for damping in DAMPINGS:
        moves[used] = np.linalg.solve(gram + np.diag(damping * square + RIDGE * gram.diagonal()), pulls)
        shifts = moves @ [1, 1j]
        poles = fit.poles + gammas * shifts / np.maximum(1, abs(shifts) / LONGEST_MOVE)
        poles = np.where(abs(poles) > 16 * target.high, fit.poles, poles.real + 1j * abs(poles.imag))
        poles.real = np.minimum(poles.real, -NARROWEST * np.interp(poles.imag, target.f, target.widths))
        if (found := PoleFit.of(target, poles)).errors @ found.errors < square:
            return found
    return fit
