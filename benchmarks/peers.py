"""The solvers that speed is measured against, each with its best settings. None shares code with magnusgen.

A peer has `flow(dw, area)`, the solution at T = 1 on given noise, and `timed(n_steps)`, which gives a call that
draws its own noise on all cores, and the number of paths in that call.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import lanes
import numba
import numpy as np
from threadpoolctl import threadpool_limits

CORES = min(numba.get_num_threads(), os.cpu_count() or 1)
Timed = tuple[Callable[[], Any], float]


def stratonovich_drift(drift: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    return drift - sum(a @ a for a in diffusion) / 2


def on_all_cores(run: Callable[[np.random.Generator], Any]) -> None:
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        list(pool.map(run, [np.random.Generator(np.random.SFC64(k)) for k in range(CORES)]))


@numba.njit(fastmath=True)
def _on_given(m: np.ndarray, factors: np.ndarray, is_squared: bool) -> np.ndarray:
    """Return the product of the steps of `lanes.linear_step`, for factors of the shape (paths, steps, matrices − 1)."""
    d = m.shape[-1]
    out, step, inner, new = np.empty((len(factors), d, d)), np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    for p in range(len(factors)):
        x = out[p]
        x[:] = np.eye(d)
        for f in factors[p]:
            for i in range(d):
                for j in range(d):
                    step[i, j] = m[0, i, j]
                    for c in range(len(f)):
                        step[i, j] += m[c + 1, i, j] * f[c]
            _multiply(new, step, x, x, 0.5 if is_squared else 1.0, is_squared)
            if is_squared:
                inner[:] = new
                _multiply(new, step, inner, x, 1.0, True)
            for i in range(d):
                for j in range(d):
                    x[i, j] = new[i, j]
    return out


@numba.njit(fastmath=True, inline="always")
def _multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray, base: np.ndarray, scale: float, adds: bool) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            out[i, j] = scale * total + adds * base[i, j]


class ByHand:
    """What an expert writes with `lanes`: Itô–Taylor 1.5 for one noise, else Milstein without areas."""

    name, most_steps = "hand-written Numba", 2**14

    def __init__(self, drift: np.ndarray, diffusion: np.ndarray) -> None:
        self.drift, self.diffusion = drift, diffusion

    def matrices(self, h: float) -> np.ndarray:
        b, one, strat = self.drift, np.eye(len(self.drift)), stratonovich_drift(self.drift, self.diffusion)
        if len(self.diffusion) > 2:
            return np.array([strat * h, *self.diffusion])
        if len(self.diffusion) == 2:
            a, c = self.diffusion
            return np.array([one + strat * h, a, c, a @ a / 2, c @ c / 2, (a @ c + c @ a) / 2])
        a = self.diffusion[0]
        linear = a + (a @ b + b @ a - a @ a @ a) * h / 2
        return np.array([one + strat * h + b @ b * h * h / 2, linear, a @ a / 2, a @ a @ a / 6, (b @ a - a @ b) * h])

    @property
    def n_gaussians(self) -> int:
        return max(len(self.diffusion), 2)

    def factors(self, h: float) -> list[str]:
        """Return the factor of each matrix after the first, as a formula in the step's Gaussians z0, z1, …"""
        q, root = len(self.diffusion), h**0.5
        if q == 1:
            return [f"{root} * z0", "f1 * f1", "f2 * f1", f"{root / 12**0.5} * z1"]
        return [f"{root} * z{j}" for j in range(q)] + ["f1 * f1", "f2 * f2", "f1 * f2"] * (q == 2)

    def on_gaussians(self, z: np.ndarray) -> np.ndarray:
        """Return X(1) from Gaussians of the shape (paths, steps, n_gaussians), by the formulas that are timed."""
        h, ends = 1 / z.shape[1], []
        for some in np.array_split(z, -(-z.size // 2**22)):
            names = {f"z{k}": some[..., k] for k in range(self.n_gaussians)}
            for c, formula in enumerate(self.factors(h), 1):
                names[f"f{c}"] = eval(formula, {}, names)
            factors = np.stack(list(names.values())[self.n_gaussians :], axis=-1)
            ends.append(_on_given(self.matrices(h), factors, len(self.diffusion) > 2))
        return np.concatenate(ends)

    def flow(self, dw: np.ndarray, area: np.ndarray) -> np.ndarray:
        z = np.concatenate([dw, np.sqrt(12) * area], axis=2) if len(self.diffusion) == 1 else dw
        return self.on_gaussians(z * np.sqrt(dw.shape[1]))

    def timed(self, n_steps: int, n_paths: int = 0) -> Timed:
        """Without `n_paths`, the call has enough of them to last some tens of milliseconds."""
        d, h = len(self.drift), 1 / n_steps
        step = lanes.linear_step(self.matrices(h), self.factors(h), d, len(self.diffusion) > 2)
        solve = lanes.compiled(np.eye(d).ravel(), list(step), self.n_gaussians)
        grain = lanes.BLOCK * CORES
        n_paths = (
            n_paths or max(int(1e9 / (n_steps * (d**3 + 30 * self.n_gaussians) + 100 * d * d)) // grain, 1) * grain
        )
        return lambda: solve(n_paths, n_steps), n_paths


class ByHandBlas(ByHand):
    """The same for one noise and large matrices, where BLAS beats loops."""

    name = "hand-written BLAS"

    def flow(self, dw: np.ndarray, area: np.ndarray) -> np.ndarray:
        d, m = len(self.drift), self.matrices(1 / dw.shape[1]).reshape(5, -1)
        x = np.eye(d)
        for factors in np.concatenate([dw ** np.arange(4), area], axis=2).swapaxes(0, 1):
            x = (factors @ m).reshape(-1, d, d) @ x
        return x

    def timed(self, n_steps: int) -> Timed:
        d = len(self.drift)
        batch, repeats = max(1, 20_000 // d**2), max(1, 200 // d)

        def run(rng: np.random.Generator) -> None:
            for z in rng.standard_normal((repeats, 2, batch, n_steps, 1)) / np.sqrt(n_steps):
                self.flow(z[0], z[1] / np.sqrt(12))

        return lambda: on_all_cores(run), batch * repeats * CORES


class ByHandWithAreas(ByHand):
    """Milstein's method for two noises, with the Lévy areas of Mrongowius and Rößler from `terms` Fourier terms.

    Each step takes 5 + 4·terms Gaussians: ΔW, two for the rest of the bridges' means, one for the rest of the area,
    and the cosine and sine weights of the two bridges.
    """

    def __init__(self, drift: np.ndarray, diffusion: np.ndarray, terms: int) -> None:
        super().__init__(drift, diffusion)
        self.terms, self.name = terms, f"Milstein with areas, p = {terms}"

    @property
    def n_gaussians(self) -> int:
        return 5 + 4 * self.terms

    def matrices(self, h: float) -> np.ndarray:
        a, c = self.diffusion
        return np.array([*super().matrices(h), (c @ a - a @ c) * h / (2 * np.pi)])

    def factors(self, h: float) -> list[str]:
        rest = np.sqrt(2 * (np.pi**2 / 6 - sum(1 / r**2 for r in range(1, self.terms + 1))))
        area = [f"{rest} * (z0 * z3 - z1 * z2 + z4)"]
        for r, k in enumerate(range(5, self.n_gaussians, 4), 1):
            area.append(f"(z{k} * (z{k + 3} - {2**0.5} * z1) - z{k + 1} * (z{k + 2} - {2**0.5} * z0)) * {1 / r}")
        return [*super().factors(h), " + ".join(area)]

    def gaussians(self, w: np.ndarray) -> np.ndarray:
        """Those that describe the polygons `w` (paths, steps, points, 2), which start at 0 and take a time of 1."""
        n, rise = w.shape[2] - 1, w[:, :, -1]
        bridge = w - np.linspace(0, 1, n + 1)[:, None] * rise[:, :, None]
        r = np.arange(1, n // 2)[:, None]
        # A polygon's Fourier weights are those of its corners, times sinc². These are scaled to a variance of 1.
        weights = np.fft.rfft(bridge[:, :, :-1], axis=2)[:, :, 1:-1] * np.sinc(r / n) ** 2 * np.sqrt(8) * np.pi * r / n
        cosines, sines, kept = weights.real, -weights.imag, slice(self.terms)
        means = -np.sqrt(2) * np.pi * bridge[:, :, :-1].mean(axis=2) - (cosines / r)[:, :, kept].sum(axis=2)
        products = (cosines[..., 0] * sines[..., 1] - cosines[..., 1] * sines[..., 0]) / r[:, 0]
        spread = np.sqrt(((cosines / r)[:, :, self.terms :] ** 2).sum(axis=(2, 3)))  # of their sum, given the cosines
        rest = np.sqrt(np.pi**2 / 6 - (1 / r[kept] ** 2).sum())
        low = np.concatenate([cosines[:, :, kept], sines[:, :, kept]], axis=3).reshape(*w.shape[:2], -1)
        return np.dstack([rise, means / rest, products[:, :, self.terms :].sum(axis=2) / spread, low])

    def flow_on(self, w: np.ndarray) -> np.ndarray:
        return self.on_gaussians(self.gaussians(w))


class Diffrax:
    """Compiled, mapped over paths, and fed increments drawn beforehand, which is cheaper than its own paths."""

    most_steps = 2**12

    def __init__(self, solver: str, drift: np.ndarray, diffusion: np.ndarray) -> None:
        import diffrax
        import jax
        import jax.numpy as jnp

        jax.config.update("jax_enable_x64", True)
        self.name, self.n_noises, self.uses_area = f"diffrax {solver}", len(diffusion), solver != "Heun"
        b, a = jnp.array(stratonovich_drift(drift, diffusion)), jnp.array(diffusion)

        class Drawn(diffrax.AbstractBrownianPath):
            dw: jax.Array
            area: jax.Array
            t0, t1 = 0.0, 1.0
            levy_area = diffrax.SpaceTimeLevyArea

            def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
                k = jnp.round(t0 * len(self.dw)).astype(int)
                return self.levy_area(dt=t1 - t0, W=self.dw[k], H=self.area[k]) if use_levy else self.dw[k]

        def path(dw: Any, area: Any) -> Any:
            terms = diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, x, _: b @ x),
                diffrax.ControlTerm(lambda t, x, _: jnp.einsum("qij,jk->ikq", a, x), Drawn(dw, area)),
            )
            return diffrax.diffeqsolve(
                terms, getattr(diffrax, solver)(), 0.0, 1.0, None, jnp.eye(len(drift)), throw=False,
                stepsize_controller=diffrax.StepTo(jnp.linspace(0, 1, len(dw) + 1)), max_steps=len(dw),
                adjoint=diffrax.ForwardMode(),
            ).ys[-1]  # fmt: skip

        self.paths = jax.vmap(path)

    def flow(self, dw: np.ndarray, area: np.ndarray) -> np.ndarray:
        import jax

        return np.array(jax.jit(self.paths)(dw, area))

    def batches(self, n_steps: int) -> list[Timed]:
        """Its speed depends on the number of paths in a call."""
        return [self.timed(n_steps, n_paths) for n_paths in ((500, 5000) if n_steps < 300 else (500,))]

    def timed(self, n_steps: int, n_paths: int) -> Timed:
        import jax

        @jax.jit
        def run(key: Any) -> Any:
            z = jax.random.normal(key, (1 + self.uses_area, n_paths, n_steps, self.n_noises)) / np.sqrt(n_steps)
            return self.paths(z[0], z[-1] / np.sqrt(12))

        return lambda: run(jax.random.key(0)).block_until_ready(), n_paths


class Sdeint:
    """Heun's method, its cheapest of order 1 for one noise. It runs on one core, and is credited with all."""

    name, most_steps = "sdeint stratHeun", 2**13

    def __init__(self, drift: np.ndarray, diffusion: np.ndarray) -> None:
        self.drift, self.diffusion = stratonovich_drift(drift, diffusion), diffusion

    def _path(self, n_steps: int, dw: np.ndarray | None = None) -> np.ndarray:
        import sdeint

        d, q = len(self.drift), len(self.diffusion)
        return sdeint.stratHeun(
            lambda x, t: (self.drift @ x.reshape(d, d)).ravel(),
            lambda x, t: (self.diffusion @ x.reshape(d, d)).reshape(q, -1).T,
            np.eye(d).ravel(), np.linspace(0, 1, n_steps + 1), dW=dw,
        )[-1].reshape(d, d)  # fmt: skip

    def flow(self, dw: np.ndarray, area: np.ndarray) -> np.ndarray:
        return np.array([self._path(len(path), path) for path in dw])

    def timed(self, n_steps: int) -> Timed:
        return lambda: self._path(n_steps), CORES
