"""Files that commit 7b3a151 wrote, in the second version of the formats, and the numbers that they gave.

To freeze them, run this file with that commit and tests/ on the path: python stored.py 7b3a151.zip
"""

import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import sympy
from released import calls
from released.calls import TS, A, B
from released.frozen import load

import magnusgen as mg

# The equation and parameters that each module solves, the arguments of `derive`, and the size that it is fixed to.
MODULES = {
    "any_size": (calls.PLAIN, None, {"order": 4}, None),
    "two_noises": (calls.TWO_NOISES, None, {"order": 2, "n_noises": 2}, 2),
    "with_parameter": (calls.SPRING, calls.SWEEP, {"order": 2, "sde": calls.SPRING}, None),
}


def _heat(**noise):
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    sde = mg.discretize(u, drift=0.1 * u.diff(x, 2), grid={x: (-2, 2, 12)}, **noise)
    return mg.solve(sde, TS, x0=np.exp(-(sde.points[0] ** 2)), n_paths=2, rng=6)


solve = partial(mg.solve, ts=TS, x0=[1, 0.5], n_paths=3, rng=4)
SOLUTIONS = {
    "areas": partial(solve, calls.TWO_NOISES, tol=3e-3, n_paths=2),
    "ranked": partial(solve, calls.PLAIN, tol=1e-5),
    "stiff": partial(solve, mg.LinearSDE(drift=B - np.diag([200, 0]), diffusion=A), scheme="product"),
    "exact": partial(solve, mg.LinearSDE(drift=B - np.diag([1e6, 0]), diffusion_offset=[1, 0.5])),
    "covariance": partial(_heat, field_noise=0.3, covariance=lambda r: np.exp(-r)),
    "sweep": partial(solve, calls.SPRING, params=calls.SWEEP, gradient="k", normalize=True),
}
# Results that hold no noise, and so are replayed from their seed.
OTHERS = {
    "estimate": calls.CALLS["estimate sweep gradient"],
    "kets": calls.CALLS["trajectories sweep"],
    "densities": calls.CALLS["trajectories density matrix"],
}


def module_answers(folder, name):
    module, (sde, params, _, _) = load(folder / f"{name}.py"), MODULES[name]
    return {
        "solve": module.solve(sde, TS, params=params, n_paths=4, dt=0.125, rng=1).xs,
        "expand": module.expand(sde, TS, params=params, n_paths=4, mesh=0.05, rng=2).xs,
    }


def replay(old, brownian):
    options = {"params": old.params, "gradient": list(old.gradients), "normalize": old.log_norms is not None}
    return mg.solve(old.sde, old.ts, x0=old.x0, brownian=brownian, **options, **_method(old))


def _method(old):
    return {"order": old.stats["order"]} if old.stats["scheme"] == "series" else {"scheme": old.stats["scheme"]}


def refined_answers(old):
    """The noise of a saved solution, that noise on a grid twice as fine, and the solution on the finer grid."""
    finer = old.brownian.refine(2)
    xs = mg.solve(old.sde, old.ts, x0=old.x0, brownian=finer, params=old.params, **_method(old)).xs
    return {"w": old.brownian.values(), "finer_w": finer.values(), "finer_xs": xs}


def freeze(folder):
    for name, (_, _, arguments, dim) in MODULES.items():
        mg.derive(**arguments).emit(folder, name=name, dim=dim)
        np.savez(folder / f"{name}_answers.npz", **module_answers(folder, name))
    for name, call in (SOLUTIONS | OTHERS).items():
        result = call()
        result.save(folder / f"{name}.npz")
        np.savez(folder / f"{name}_members.npz", **calls.numbers(result))
        if name in SOLUTIONS:
            np.savez(folder / f"{name}_answers.npz", **refined_answers(result))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        freeze(Path(scratch))
        for file in sorted([*Path(scratch).glob("*.py"), *Path(scratch).glob("*.npz")]):
            archive.write(file, file.name)
