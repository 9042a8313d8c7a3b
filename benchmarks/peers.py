"""The solvers that speed is measured against, each with its best settings. None shares code with magnusgen.

A peer has `flow(dw, area)`, the solution at T = 1 on given noise, and `timed(n_steps)`, which gives a call that
draws its own noise on all cores, and the number of paths in that call.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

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


@cache
def _taylor_kernel(d: int, q: int) -> Any:
    """Sizes are fixed at compile time, and the normals are NumPy's ziggurat."""
    size = {1: 5, 2: 6}.get(q, q + 1)

    @numba.njit(nogil=True, fastmath=True)
    def run(m: np.ndarray, n_paths: int, n_steps: int, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        out, root = np.empty((n_paths, d, d)), np.sqrt(1.0 / n_steps)
        second = root / np.sqrt(12.0) if q == 1 else root
        x, step, new, f = np.empty((d, d)), np.empty((d, d)), np.empty((d, d)), np.ones(size)
        for p in range(n_paths):
            x[:] = np.eye(d)
            for k in range(n_steps):
                if q > 2:
                    for j in range(q):
                        f[j + 1] = given[p, k, j] if len(given) else root * rng.standard_normal()
                else:
                    if len(given):
                        u, v = given[p, k, 0], given[p, k, 1]
                    else:
                        u, v = root * rng.standard_normal(), second * rng.standard_normal()
                    if q == 1:
                        f[1], f[2], f[3], f[4] = u, u * u, u * u * u, v
                    else:
                        f[1], f[2], f[3], f[4], f[5] = u, v, u * u, v * v, u * v
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for c in range(size):
                            total += m[c, i, j] * f[c]
                        step[i, j] = total
                if q > 2:  # 1 + G + G²/2 costs less than a matrix for each pair of noises
                    for i in range(d):
                        for j in range(d):
                            total = 0.0
                            for c in range(d):
                                total += step[i, c] * step[c, j]
                            new[i, j] = (i == j) + step[i, j] + total / 2
                    for i in range(d):
                        for j in range(d):
                            step[i, j] = new[i, j]
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for c in range(d):
                            total += step[i, c] * x[c, j]
                        new[i, j] = total
                for i in range(d):
                    for j in range(d):
                        x[i, j] = new[i, j]
            out[p] = x
        return out

    return run


class ByHand:
    """What an expert writes in Numba: Itô–Taylor 1.5 for one noise, else Milstein without areas."""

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

    def flow(self, dw: np.ndarray, area: np.ndarray) -> np.ndarray:
        n_paths, n_steps, q = dw.shape
        given = np.ascontiguousarray(np.concatenate([dw, area], axis=2) if q == 1 else dw)
        run = _taylor_kernel(len(self.drift), q)
        return run(self.matrices(1 / n_steps), n_paths, n_steps, given, np.random.Generator(np.random.SFC64(0)))

    def timed(self, n_steps: int) -> Timed:
        d, m = len(self.drift), self.matrices(1 / n_steps)
        run, n_paths = _taylor_kernel(d, len(self.diffusion)), max(2, int(3e8 / (n_steps * (d**3 + 60))))
        return lambda: on_all_cores(lambda rng: run(m, n_paths, n_steps, np.empty((0, 0, 0)), rng)), n_paths * CORES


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


@cache
def _areas_kernel(d: int, terms: int) -> Any:
    """Milstein's method for two noises. The sizes and the number of Fourier terms are fixed at compile time."""
    rest = np.sqrt(2 * (np.pi**2 / 6 - sum(1 / r**2 for r in range(1, terms + 1))))

    @numba.njit(nogil=True, fastmath=True)
    def run(m: np.ndarray, n_paths: int, n_steps: int, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        out, x, step, new = np.empty((n_paths, d, d)), np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
        z, f = np.empty(5 + 4 * terms), np.ones(7)
        for p in range(n_paths):
            x[:] = np.eye(d)
            for k in range(n_steps):
                if len(given):
                    for c in range(5 + 4 * terms):
                        z[c] = given[p, k, c]
                else:
                    for c in range(5 + 4 * terms):
                        z[c] = rng.standard_normal()
                u, v = z[0], z[1]
                area = rest * (u * z[3] - v * z[2] + z[4])
                for r in range(terms):
                    a, b, c, e = z[5 + 4 * r], z[6 + 4 * r], z[7 + 4 * r], z[8 + 4 * r]
                    area += (a * (e - np.sqrt(2) * v) - b * (c - np.sqrt(2) * u)) * (1 / (r + 1))
                f[1], f[2], f[3], f[4], f[5], f[6] = u, v, u * u, v * v, u * v, area
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for n in range(7):
                            total += m[n, i, j] * f[n]
                        step[i, j] = total
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for n in range(d):
                            total += step[i, n] * x[n, j]
                        new[i, j] = total
                for i in range(d):
                    for j in range(d):
                        x[i, j] = new[i, j]
            out[p] = x
        return out

    return run


class ByHandWithAreas(ByHand):
    """Milstein's method for two noises, with the Lévy areas of Mrongowius and Rößler from `terms` Fourier terms.

    Each step takes 5 + 4·terms Gaussians: ΔW, two for the rest of the bridges' means, one for the rest of the area,
    and the cosine and sine weights of the two bridges.
    """

    def __init__(self, drift: np.ndarray, diffusion: np.ndarray, terms: int) -> None:
        super().__init__(drift, diffusion)
        self.terms, self.name = terms, f"Milstein with areas, p = {terms}"

    def matrices(self, h: float) -> np.ndarray:
        a, c = self.diffusion
        plain = super().matrices(h) * (h ** np.array([0, 0.5, 0.5, 1, 1, 1]))[:, None, None]
        return np.array([*plain, (c @ a - a @ c) * h / (2 * np.pi)])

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
        run, n_steps = _areas_kernel(len(self.drift), self.terms), w.shape[1]
        rng = np.random.Generator(np.random.SFC64(0))
        return run(self.matrices(1 / n_steps), len(w), n_steps, np.ascontiguousarray(self.gaussians(w)), rng)

    def timed(self, n_steps: int) -> Timed:
        run, m = _areas_kernel(len(self.drift), self.terms), self.matrices(1 / n_steps)
        n_paths = max(2, int(3e7 / (n_steps * (20 + 4 * self.terms))))
        return lambda: on_all_cores(lambda rng: run(m, n_paths, n_steps, np.empty((0, 0, 0)), rng)), n_paths * CORES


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
