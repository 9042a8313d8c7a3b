"""Coloured noise against what an expert would write: a driven qubit under `OU`, and an echo under 1/f noise.

Every method averages Bloch vectors to a bias of 1e-3. Times are processor time for a path, in whole repeated calls.
"""

import bisect
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.fft
import sympy
from lanes import BLOCK, gaussians
from measure import machine
from peers import CORES, Timed
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import magnusgen as mg

BIAS, RABI = 1e-3, 4 * np.pi
TURN_X, TURN_Z = np.array([[0.0, 0, 0], [0, 0, -1], [0, 1, 0]]), np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
UP, ALONG = np.array([0.0, 0, 1]), np.array([0.0, 1, 0])
DRIVE, NOISE = sympy.symbols("drive b", real=True)
QUBIT = mg.LinearSDE(drift=DRIVE * sympy.Matrix(TURN_X) + NOISE * sympy.Matrix(TURN_Z))
LEVELS = 60  # of the Hermite polynomials in which exact means are summed
N_PULSES, PULSE, LOW, HIGH, FLICKER = 16, 2e-3, 1e-3, 1e4, 40.0


def times_of(*calls: Timed) -> list[float]:
    """Return each call's least seconds for a path. They take turns, and the first turn compiles."""

    def seconds(call: Timed) -> float:
        start = time.process_time()
        call[0]()
        return (time.process_time() - start) / call[1]

    return np.min([list(map(seconds, calls)) for _ in range(4)][1:], axis=0).tolist()


def report(work: str, n_steps: int, own: float, peer_steps: int, peer: float) -> None:
    print(
        f"| {work} | {n_steps} | {own * 1e9:,.0f} | {peer_steps:,} | {peer * 1e9:,.0f} | {peer / own:.3g} |", flush=True
    )


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def on_a_grid(n_blocks, n_steps, h, sigma, decay, seed):
    """Hold b on each step, update it exactly, and turn the qubit about (RABI, 0, b). A path is a vector lane."""
    x, y, z, b = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    state, normals, sums = seed.copy(), np.empty(2 * BLOCK, np.float32), np.zeros(3)
    for _ in range(n_blocks):
        x[:], y[:], z[:], b[:] = 0, 0, 1, 0
        for step in range(n_steps):
            if step % 2 == 0:
                gaussians(state, normals)
            fresh, kick = normals[step % 2 * BLOCK :], sigma * np.sqrt(1 - decay**2 * (step > 0))
            for i in range(BLOCK):
                b[i] = decay * b[i] + kick * fresh[i]
                u, w = RABI * h, b[i] * h
                q = u * u + w * w
                sine = 1 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q / 362880)))
                versine = 0.5 + q * (-1 / 24 + q * (1 / 720 + q * (-1 / 40320 + q / 3628800)))
                dx, dy, dz = -w * y[i], w * x[i] - u * z[i], u * y[i]
                x[i] += sine * dx - versine * w * dy
                y[i] += sine * dy + versine * (w * dx - u * dz)
                z[i] += sine * dz + versine * u * dy
        sums += np.array([x.sum(), y.sum(), z.sum()])
    return sums / (n_blocks * BLOCK)


def grid_peer(ou: mg.OU, n_steps: int, n_paths: int) -> np.ndarray:
    seeds = np.random.default_rng(1).integers(2**32, size=(CORES, 4 * BLOCK), dtype=np.uint32)
    given = n_paths // (BLOCK * CORES), n_steps, 1 / n_steps, ou.sigma, np.exp(-1 / (n_steps * ou.tau))
    with ThreadPoolExecutor(CORES) as pool:
        return np.mean(list(pool.map(lambda seed: on_a_grid(*given, seed), seeds)), axis=0)


def exact_mean(ou: mg.OU, n_steps: int | None = None) -> np.ndarray:
    """Return the true mean by Kubo's hierarchy, or with `n_steps` the mean that the peer has on its grid."""
    lower = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
    turning = np.kron(np.eye(LEVELS), RABI * TURN_X) + ou.sigma * np.kron(lower + lower.T, TURN_Z)
    rates = np.repeat(np.arange(LEVELS), 3) / ou.tau
    if n_steps is None:
        return expm(turning - np.diag(rates))[:3, :3] @ UP
    return np.linalg.matrix_power(np.exp(-rates / n_steps)[:, None] * expm(turning / n_steps), n_steps)[:3, :3] @ UP


def fewest_steps(ou: mg.OU) -> int:
    exact, counts = exact_mean(ou), np.unique(np.geomspace(4, 1e6, 140).astype(int)).tolist()
    return counts[bisect.bisect(counts, False, key=lambda n: np.linalg.norm(exact_mean(ou, n) - exact) <= BIAS)]


def qubit(tau: float, n_paths: int = 1 << 19) -> float:
    """Print one row, and return our time. The noise has σ²τ = 1."""
    ou = mg.OU(tau**-0.5, tau)
    n_steps, exact = fewest_steps(ou), exact_mean(ou)
    n_peer = min(n_paths, max(int(5e7 / n_steps) // 1024, 1) * 1024)

    def ours() -> mg.Estimate:
        params = {DRIVE: RABI, NOISE: ou}
        return mg.estimate(QUBIT, [0, 1], lambda xs: xs[:, 1], x0=UP, params=params, n_paths=n_paths, tol=BIAS, rng=1)

    own, peer = times_of((ours, n_paths), (lambda: grid_peer(ou, n_steps, n_peer), n_peer))
    found = ours()
    assert np.linalg.norm(found.mean - exact) < BIAS + 4 * np.linalg.norm(found.stderr)
    assert np.linalg.norm(grid_peer(ou, n_steps, n_peer) - exact) < BIAS + 4 / n_peer**0.5
    report(f"OU, τ = {tau:g}", found.stats["n_steps"], own, n_steps, peer)
    return own


def pulse_edges() -> np.ndarray:
    middles = (np.arange(N_PULSES) + 0.5) / N_PULSES
    return np.concatenate([[0], (middles[:, None] + PULSE * np.array([-0.5, 0.5])).ravel(), [1]])


def fft_peer(n_samples: int, n_paths: int) -> np.ndarray:
    """Draw traces by an FFT in single precision, with all power below its lowest frequency in the constant term.

    The period is twice the span. Each pause and each pulse is one exact rotation, by the mean of b on it.
    """
    bins = np.clip((np.arange(n_samples + 2) - 0.5) / 2, LOW, HIGH)
    amplitudes = np.sqrt(FLICKER * np.diff(np.log(bins))).astype(np.float32) * n_samples
    amplitudes[0] *= 2
    edges = pulse_edges()
    overlaps = np.diff(np.clip(edges[:, None] - np.arange(n_samples) / n_samples, 0, 1 / n_samples), axis=0)
    overlaps = overlaps.astype(np.float32)

    def batch(seed: int) -> np.ndarray:
        rng, x = np.random.default_rng(seed), np.tile(ALONG[:, None], (1, 256))
        shape = min((1 << 18) // n_samples, 256), 2 * n_samples + 2  # so that the traces stay in the cache
        spectra = (rng.standard_normal(shape, np.float32).view(np.complex64) for _ in range(256 // shape[0]))
        phases = np.hstack([overlaps @ scipy.fft.irfft(each * amplitudes)[:, :n_samples].T for each in spectra])
        for k, w in enumerate(phases):
            u = np.pi * (k % 2)
            angle, dx = np.hypot(u, w), np.array([-w * x[1], w * x[0] - u * x[2], u * x[1]])
            twice = np.array([-w * dx[1], w * dx[0] - u * dx[2], u * dx[1]])
            x = x + np.sin(angle) / angle * dx + 2 * (np.sin(angle / 2) / angle) ** 2 * twice
        return x.mean(axis=1)

    with ThreadPoolExecutor(CORES) as pool:
        return np.mean(list(pool.map(batch, range(n_paths // 256))), axis=0)


def echo(n_paths: int = 1 << 15) -> None:
    """The peer is timed on a grid that holds the band, and on one that drops what this sequence hardly feels."""
    drive = mg.Sampled(pulse_edges()[:-1], np.arange(2 * N_PULSES + 1) % 2 * np.pi / PULSE)
    params = {DRIVE: drive, NOISE: mg.Spectrum(lambda f: FLICKER / f, LOW, HIGH)}

    def ours() -> mg.Estimate:
        return mg.estimate(QUBIT, [0, 1], lambda xs: xs[:, 1], x0=ALONG, params=params, n_paths=n_paths, rng=1)

    grids = {"whole band": (1 << 15, 512), "cut band": (256, n_paths)}
    peers = [(lambda grid=grid: fft_peer(*grid), grid[1]) for grid in grids.values()]
    own, *times = times_of((ours, n_paths), *peers)
    found = ours()
    for (name, grid), peer in zip(grids.items(), times):
        assert np.linalg.norm(fft_peer(*grid) - found.mean) < 2 * BIAS + 4 / grid[1] ** 0.5
        report(f"Echo, {name}", found.stats["n_steps"], own, grid[0], peer)


if __name__ == "__main__":
    threadpool_limits(1)
    print(f"On {machine()}\n\n| Work | Steps | ns | The peer's steps | ns | Times as fast |\n{'|---' * 6}|")
    if sys.argv[1:] != ["echo"]:
        times = [qubit(tau) for tau in (1, 0.1, 1e-2, 1e-4)]
        print(f"\nThe shortest memory takes {times[-1] / times[0]:.2g} times as long as the longest.\n")
    if sys.argv[1:] != ["qubit"]:
        echo()
