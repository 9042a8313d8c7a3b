"""What each special case in the kernels gains: the time of a call without it, over the time with it.

python benchmarks/variants.py [NAME ...]
"""

import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from measure import machine, side_by_side
from scipy import sparse

import magnusgen as mg
from magnusgen.runtime.engines import choice, fused, rows
from magnusgen.runtime.engines.sparse import diagonals, tiles
from magnusgen.runtime.jit import compiler, launch
from magnusgen.runtime.jit.routine import Routine

Switch = Callable[[], AbstractContextManager[object]]


class Variant(NamedTuple):
    call: Callable[[], mg.Solution]
    switched_off: Switch


def dense(dim: int, n_paths: int, *, is_vector: bool = False, order: int = 3) -> Callable[[], mg.Solution]:
    """Return a call with 20 steps, for random matrices whose spectral radius is about 1."""
    drift, diffusion = np.random.default_rng(1).standard_normal((2, dim, dim)) / np.sqrt(dim)
    sde, x0 = mg.LinearSDE(drift=drift, diffusion=diffusion / 2), np.ones(dim) if is_vector else None
    return partial(mg.solve, sde, [0, 1], x0=x0, dt=0.05, order=order, n_paths=n_paths, rng=1, progress=False)


def series(n_paths: int) -> Callable[[], mg.Solution]:
    """Return a call that sums the series of a 2×2 equation to order 3."""
    drift, diffusion = np.random.default_rng(1).standard_normal((2, 2, 2)) / 2
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    return partial(mg.expand, sde, np.linspace(0, 1, 21), order=3, n_paths=n_paths, rng=1, progress=False)


def heat(side: int, n_paths: int) -> Callable[[], mg.Solution]:
    """Return a call with 4 steps of the heat equation on a square grid, with noise that transports along one axis."""
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    first = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(side, side))
    sde = mg.LinearSDE(
        drift=side**2 / 50 * sparse.kronsum(second, second), diffusion=sparse.kron(sparse.eye_array(side), first)
    )
    x0 = np.random.default_rng(1).random(side**2)
    return partial(mg.solve, sde, [0, 1], x0=x0, dt=0.25, order=2, n_paths=n_paths, rng=1, progress=False)


def never(condition: str) -> Switch:
    """Return a switch under which kernels are compiled with each `if` that starts with `condition` made false."""
    specialised = compiler.specialised

    def edited(source: str, sizes: dict[str, int]) -> str:
        return specialised(re.sub(rf"if {re.escape(condition)}.*:", "if False:", source), sizes)

    return partial(patch.object, compiler, "specialised", edited)


def setting(owner: object, name: str, value: object) -> Switch:
    return partial(patch.object, owner, name, value)


VARIANTS = {
    "2x2": Variant(dense(2, 200_000), never("IS_TWO")),
    "3x3": Variant(dense(3, 100_000), never("IS_THREE")),
    "4x4": Variant(dense(4, 50_000), never("IS_SMALL")),
    "6x6": Variant(dense(6, 20_000), never("IS_SMALL")),
    "8x8": Variant(dense(8, 10_000), never("IS_SMALL")),
    "action": Variant(dense(12, 10_000, is_vector=True), never("IS_NARROW")),
    "routine": Variant(dense(2, 200_000, order=5), setting(fused, "routine", lambda *_: Routine(0))),
    "rows": Variant(dense(48, 100), setting(rows, "MOST_ROWS", 0)),
    "row-action": Variant(dense(48, 500, is_vector=True), never("8 * columns <= dim")),
    "series": Variant(series(2_000), setting(choice, "LARGEST_DIM", 0)),
    "diagonals": Variant(heat(100, 32), setting(diagonals, "LEAST_ROWS", np.inf)),
    "tiles": Variant(heat(1000, 1), setting(tiles, "LEAST_ROWS", np.inf)),
}


def gain(variant: Variant) -> float:
    """Return the ratio of the two times, after checking that both calls give the same solution."""

    def run(switch: Switch) -> np.ndarray:
        launch.kernel.cache_clear()
        with switch():
            return variant.call().xs

    general, special = partial(run, variant.switched_off), partial(run, nullcontext)
    np.testing.assert_allclose(general(), special(), rtol=1e-7, atol=1e-9)
    slow, fast = side_by_side((general, 1), (special, 1), rounds=5)
    return slow / fast


if __name__ == "__main__":
    os.environ["MAGNUSGEN_COMPILE"] = "always"
    print(machine())
    for name in sys.argv[1:] or VARIANTS:
        print(f"{name:15} {gain(VARIANTS[name]):5.2f}", flush=True)
