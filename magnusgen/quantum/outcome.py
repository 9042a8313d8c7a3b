"""From the parts that a run has saved to what `trajectories` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..runtime.base.alerts import alert
from ..runtime.equations import coefficients
from ..runtime.results.packing import Stats
from ..runtime.results.trajectories import Clicks, Trajectories
from ..runtime.stepping.state import State
from .algebra import SKEW, skewness
from .clicks import collected, impossible
from .operators import Operators
from .record import Record
from .sweeps import Cases


def are_complex(cases: Cases, points: list[Operators]) -> bool | None:
    """Return whether some observable is not Hermitian, or None if only the run can tell."""
    observables = [(operators, each) for operators in points for each in operators.observables]
    if any(skewness(operators.typical(each)) > SKEW for operators, each in observables):
        return True
    has_parameters = any(coefficients.parameters(c) for stated in cases.system.observables for c, _ in stated.terms)
    differs = has_parameters and (cases.is_joined or bool(cases.params.path_counts))
    return None if differs or any(each.changes.in_time for _, each in observables) else False


@dataclass(frozen=True)
class Outcome:
    """The parts of a run, each with the shape (points, paths with the spare ones, saved times, entries)."""

    out: State
    cases: Cases
    record: Record | None

    def shaped(self, part: np.ndarray) -> np.ndarray:
        """Return a part with the shape of the sweep in front, and without the spare paths."""
        return part[:, : self.cases.n_paths].reshape(*self.cases.params.shape, self.cases.n_paths, *part.shape[2:])

    def result(
        self, ts: np.ndarray, n_observed: int | None, is_complex: bool | None, stats: Stats,
        gradients: Mapping[str, np.ndarray],
    ) -> Trajectories:  # fmt: skip
        """`n_observed` is None if there are no observables."""
        self._report_lost()
        out, record, start = self.out, self.record, self.cases.system.start
        if record:
            out["record"][:] = record.y[:, record.saved] - record.y[:, :1]
        states, parts = self.shaped(out["states"]), self.shaped(out["expectations"][..., :n_observed])
        return Trajectories(
            ts,
            states.reshape(*states.shape[:-1], *start.shape) if states.size else None,
            None if n_observed is None else _expectations(parts, is_complex, states.dtype),
            self.shaped(out["record"]),
            self.shaped(out["log_likelihood"])[..., 0],
            stats,
            self.cases.params.values,
            self.shaped(out["counts"]).astype(np.int64),
            self._clicks(),
            gradients,
        )

    def _clicks(self) -> Clicks:
        if self.record and self.record.clicks:
            return self.record.clicks.listed()
        lists, counts = self.out["clicks"], self.out["counts"][:, :, -1]
        if not lists.size:
            return Clicks.none()
        is_kept = np.resize(np.arange(self.cases.period) < self.cases.n_paths, lists.shape[0] * lists.shape[1])
        return collected(lists[:, :, 0].reshape(-1, 1), counts.sum(axis=-1).astype(np.int64).ravel(), is_kept)

    def _report_lost(self) -> None:
        """Name a click that is impossible. In a sweep it may be so at only some points, which get a warning."""
        likelihoods = self.out["log_likelihood"][:, : self.cases.n_paths, :, 0]
        if not (is_lost := ~np.isfinite(likelihoods[..., -1])).any():
            return
        if self.record and (given := self.record.clicks):
            numbers = self.out["counts"][:, :, -1].sum(axis=-1).astype(int)
            is_dark = is_lost & (numbers < np.diff(given.bounds)[:, 0])
            for point, path in np.argwhere(is_dark)[:1]:
                if is_dark.any(axis=1).all():
                    raise ValueError(impossible(given, path, numbers[point, path]))
                alert(f"at some points of the sweep, {impossible(given, path, numbers[point, path])}")
            likelihoods[is_dark[..., None] & np.isnan(likelihoods)] = -np.inf
            is_lost &= ~is_dark
        if n_lost := int(is_lost.sum()):
            dtype = self.out["states"].dtype
            alert(f"{n_lost} path(s) lost their state to the range of {dtype}, and hold NaN; give a smaller dt")


def _expectations(parts: np.ndarray, is_complex: bool | None, dtype: np.dtype) -> np.ndarray:
    if is_complex is None:
        is_complex = bool(abs(parts[..., 1::2]).max() > SKEW * abs(parts).max())
        parts = parts if is_complex else parts[..., ::2]
    parts = np.ascontiguousarray(parts, np.finfo(dtype).dtype)
    return parts.view(dtype) if is_complex else parts
