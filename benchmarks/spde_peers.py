"""The peers of `spdes.py`, each vectorised across paths and on all cores where its library can be."""

import numba
import numpy as np
from peers import CORES
from scipy import fft
from scipy.sparse.linalg import splu

EPSILON, SIZE, END = 0.01, 0.3, 2.0  # du = (ε Δu + u − u³) dt + size dW(t, x) on a periodic unit box, until the end
MESH_END = 0.1
LANES = 32


def _integral(rates, h):
    return np.where(rates == 0, h, np.expm1(rates * h) / np.where(rates == 0, 1, rates))


def _waves(shape, covariance):
    """Return the rate of each wave that a real transform keeps, and the variance that the noise gives it."""
    places = np.meshgrid(*(np.minimum(np.arange(n), n - np.arange(n)) / n for n in shape), indexing="ij")
    rates = -4 * EPSILON * sum(n**2 * np.sin(np.pi * place) ** 2 for n, place in zip(shape, places))
    size, distances = rates.size, np.sqrt(sum(place**2 for place in places))
    powers = size * (fft.fftn(covariance(distances)).real.clip(0) if covariance else np.full(shape, size))
    return rates[..., : shape[-1] // 2 + 1], SIZE**2 * powers[..., : shape[-1] // 2 + 1]


def spectral(start, covariance, n_steps, n_paths, pushes=None):
    """Exponential Euler. Each wave's noise is drawn from its exact law, and only where it has any."""
    (rates, powers), h, rng = _waves(start.shape, covariance), END / n_steps, np.random.Generator(np.random.SFC64(1))
    decay, gain, driven = np.exp(rates * h), _integral(rates, h), powers > 1e-13 * powers.max()
    spread, options = (
        np.sqrt(powers * _integral(2 * rates, h) / 2),
        {"axes": range(1, start.ndim + 1), "workers": CORES},
    )
    spread[..., [0, -1]] *= np.sqrt(2)  # only the real parts of these count
    u, driven = np.tile(start, (n_paths,) + (1,) * start.ndim), (..., slice(None)) if driven.all() else (..., driven)
    waves, spread = fft.rfftn(u, **options), spread[driven]
    for step in range(n_steps):
        waves = decay * waves + gain * fft.rfftn(u - u * u * u, **options)
        noise = rng.standard_normal((n_paths, 2 * spread.size), np.float32).view(np.complex64)
        waves[driven] += spread * noise if pushes is None else pushes[step][driven]
        u = fft.irfftn(waves, start.shape, **options)
    return u


def spectral_steps(start, covariance, tol, n_fine=512):
    """Return the steps at which `spectral` has this error, from runs on the same noise and its first order.

    A smooth noise makes the error independent of the grid, so a coarse one shows it.
    """
    start, n_paths = start[:: len(start) // 32, :: len(start) // 32], 16
    (rates, powers), h = _waves(start.shape, covariance), END / n_fine
    noise = np.random.default_rng(0).standard_normal((n_fine, n_paths, *rates.shape, 2)).view(complex)[..., 0]
    fine = noise * np.sqrt(powers * _integral(2 * rates, h) / 2)
    decays = np.exp(np.multiply.outer(h * np.arange(15, -1, -1), rates))[:, None]
    coarse = (fine.reshape(-1, 16, *fine.shape[1:]) * decays).sum(axis=1)
    exact, found = (spectral(start, covariance, len(p), n_paths, p).reshape(n_paths, -1) for p in (fine, coarse))
    error = np.linalg.norm(found - exact, axis=1).mean() / np.linalg.norm(exact, axis=1).mean()
    return round(len(coarse) * error * 16 / 15 / tol)


@numba.njit(parallel=True, fastmath=True, cache=True)
def stencil(start, n_paths):
    """Euler's method with a path in each lane, on the fewest steps that are safely stable, and with rough Gaussians.

    Its shortest waves have far too much variance, so this is a lower bound on its time.
    """
    n = len(start)
    n_steps, out = int(END * EPSILON * n * n * 2.2), np.empty((n_paths // LANES, n, LANES))
    h = END / n_steps
    mixing, push = EPSILON * n * n * h, SIZE * np.sqrt(n * h) / 147.8
    for block in numba.prange(len(out)):
        u, new = np.empty((n + 2, LANES)), np.empty((n + 2, LANES))
        seeds = (np.arange(1, LANES + 1) + block * LANES).astype(np.uint32) * np.uint32(2654435761)
        u[1:-1] = start.reshape(n, 1)
        for _ in range(n_steps):
            u[0], u[-1] = u[n], u[1]
            for i in range(1, n + 1):
                for lane in range(LANES):
                    s = np.uint32(seeds[lane] ^ (seeds[lane] << 13))
                    s = np.uint32(s ^ (s >> 17))
                    seeds[lane] = s = np.uint32(s ^ (s << 5))
                    noise, v = np.int32((s & 255) + (s >> 8 & 255) + (s >> 16 & 255) + (s >> 24)) - 510, u[i, lane]
                    new[i, lane] = (
                        v + mixing * (u[i - 1, lane] + u[i + 1, lane] - 2 * v) + h * (v - v * v * v) + push * noise
                    )
            u, new = new, u
        out[block] = u[1:-1]
    return out


def sine_modes(n, n_paths):
    """Return the mean squares of u and u_t at t = 1 for u_tt = u_xx + white noise, from the law of each mode."""
    omega, rng = (
        2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)),
        np.random.Generator(np.random.SFC64(1)),
    )
    swing, cross = np.sin(2 * omega) / (4 * omega), np.sin(omega) ** 2 / (2 * omega**2)
    a = np.sqrt(0.5 - swing) / omega
    b, total = cross / a, np.zeros((2, n))
    for _ in range(n_paths // 100):
        first, second = rng.standard_normal((2, 100, n))
        sizes = np.array([a * first, b * first + np.sqrt(0.5 + swing - b * b) * second])
        total += (fft.dst(sizes, 1, norm="ortho", workers=CORES) ** 2).sum(axis=1)
    return total * (n + 1) / n_paths


def crank_nicolson(mass, drift, diffusion, start, increments):
    """Crank–Nicolson with Milstein's term, on increments of the shape (steps, paths)."""
    h = MESH_END / len(increments)
    masses, implicit = (
        splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        for matrix in (mass, mass - h / 2 * drift)
    )
    explicit, state = mass + h / 2 * drift, np.tile(start[:, None], increments.shape[1])
    for dw in increments:
        pushed = diffusion @ state
        state = implicit.solve(explicit @ state + pushed * dw + diffusion @ masses.solve(pushed) * ((dw**2 - h) / 2))
    return state.T


def crank_nicolson_steps(mass, drift, diffusion, start, tol, n_fine=1024, n_coarse=64):
    """Return the steps at which `crank_nicolson` has this error, from runs on the same noise and its first order."""
    fine = np.random.default_rng(0).normal(size=(n_fine, 16)) * np.sqrt(MESH_END / n_fine)
    exact, found = (
        crank_nicolson(mass, drift, diffusion, start, dw) for dw in (fine, fine.reshape(n_coarse, -1, 16).sum(1))
    )
    return round(n_coarse * np.mean(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)) / tol)
