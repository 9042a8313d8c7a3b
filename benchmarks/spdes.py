"""Nonlinear SPDEs, a wave and finite elements, against what an expert writes by hand.

    python benchmarks/spdes.py [ring] [plane] [wave] [mesh] [large-mesh]

Times are processor times, summed over threads, and the best of two turns. Those of magnusgen hold the default call with
its pilot, but not `discretize`.
"""

import sys
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import spde_peers as peers
import sympy
from measure import machine

import magnusgen as mg
from magnusgen.runtime.accuracy import memory

x, y = sympy.symbols("x y")


def fresh(call, *arguments, **keywords):
    memory.remembered.clear()
    return call(*arguments, rng=1, progress=False, **keywords)


def gap(found, exact):
    return np.linalg.norm(found - exact, axis=-1).mean() / np.linalg.norm(exact, axis=-1).mean()


def report(name, n_paths, ours, rivals, rounds=2):
    calls, turns = [(ours, n_paths), *rivals.values()], []
    for call, count in calls * rounds:
        start = process_time()
        call()
        turns.append((process_time() - start) / count)
    own, *others = np.reshape(turns, (rounds, -1)).min(axis=0)
    ratios = "; ".join(f"{peer} {time * 1e3:.3g} ms, {time / own:.2g}×" for peer, time in zip(rivals, others))
    print(f"{name}, {n_paths} paths: magnusgen {own * 1e3:.3g} ms a path; {ratios}", flush=True)


def allen_cahn(shape, n_paths, peer_steps, covariance=None):
    """`peer_steps` are those of the spectral method for an error of 1e-2, or None to find them."""
    axes = (x, y)[: len(shape)]
    u, grid = sympy.Function("u")(*axes), {axis: (0, 1, n) for axis, n in zip(axes, shape)}
    drift = peers.EPSILON * sum(u.diff(axis, 2) for axis in axes) + u - u**3
    sde = mg.discretize(u, drift=drift, field_noise=peers.SIZE, covariance=covariance, grid=grid, boundary="periodic")
    start = np.broadcast_to(np.sin(2 * np.pi * sde.points[-1]), shape)
    solve = partial(mg.solve, sde, [0, peers.END], x0=start.ravel())
    sol = fresh(solve, n_paths=2 if covariance else 16, tol=1e-2)
    error = gap(sol.xs[:, -1], solve(brownian=sol.brownian.refine(4)).xs[:, -1])
    peer_steps = peer_steps or peers.spectral_steps(start, covariance, 1e-2)
    rivals = {
        f"spectral ({peer_steps} steps)": (partial(peers.spectral, start, covariance, peer_steps, n_paths), n_paths)
    }
    if covariance is None:
        rivals["stencil"] = (partial(peers.stencil, start.copy(), 256), 256)
    name = f"Allen–Cahn on {shape} ({sol.stats['n_steps']} steps, error {error:.2g})"
    report(name, n_paths, partial(fresh, solve, n_paths=n_paths, tol=1e-2), rivals)


def wave(n=1000, n_paths=2000):
    u, w = sympy.Function("u")(x), sympy.Function("w")(x)
    sde = mg.discretize([u, w], drift=[w, u.diff(x, 2)], field_noise=[0, 1], grid={x: (0, 1, n)})
    ours = partial(fresh, mg.estimate, sde, [0, 1], lambda xs: xs[:, -1] ** 2, x0=np.zeros(2 * n), n_paths=n_paths)
    report(f"A wave on {n} points", n_paths, ours, {"sine modes": (partial(peers.sine_modes, n, n_paths), n_paths)})


def mesh(refinements, counts):
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    from l_shape import plate

    mass, drift, diffusion, start = plate(refinements)
    steps = peers.crank_nicolson_steps(*plate(4), 1e-3)

    def ours(n_paths):
        sde = mg.LinearSDE(mass=mass, drift=drift, diffusion=diffusion)
        return fresh(mg.solve, sde, [0, peers.MESH_END], x0=start, n_paths=n_paths)

    for n_paths in counts:
        increments = np.random.default_rng(1).normal(size=(steps, n_paths)) * np.sqrt(peers.MESH_END / steps)
        peer = partial(peers.crank_nicolson, mass, drift, diffusion, start, increments)
        rivals = {f"Crank–Nicolson ({steps} steps)": (peer, n_paths)}
        report(f"The L-shaped mesh with {len(start):,} unknowns", n_paths, partial(ours, n_paths), rivals)


RACES = {
    "ring": partial(allen_cahn, (256,), 1024, 100),
    "plane": partial(allen_cahn, (256, 256), 16, None, lambda r: np.exp(-((r / 0.1) ** 2))),
    "wave": wave,
    "mesh": partial(mesh, 4, (4, 256)),
    "large-mesh": partial(mesh, 7, (4,)),
}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or RACES:
        RACES[name]()
