"""What is asked of a release, and how its answers were frozen.

To freeze a release, run this file with that release on the path: python frozen.py VERSION.zip
"""

import importlib.util
import io
import shutil
import sys
import tempfile
import zipfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import sympy

import magnusgen as mg
from magnusgen.cli import main

B, A = np.array([[-0.1, 1.0], [-0.7, 0.3]]), np.array([[0.3, -0.6], [-0.2, 0.6]])
TS = [0, 0.5, 1]
CONSTANT = mg.LinearSDE(drift=B, diffusion=A)
VARYING = mg.LinearSDE(
    drift=sympy.Matrix([[0, 1], [-1 - mg.t, -0.1]]), diffusion=sympy.Matrix([[0.3, 0.2 * mg.t], [0, -0.1]])
)
PROBLEM = """
drift = [[0, 1], ["-1 - t", -0.1]]
diffusion = [[0.3, "0.2*t"], [0, -0.1]]
x0 = [[1, 0.5], [0, 2]]
ts = { start = 0, stop = 1, num = 3 }
order = 2
dt = 0.125
n_paths = 4
rng = 7
"""
MODULES = {
    "plain": (["--order", "4"], CONSTANT),
    "sized": (["--order", "2", "--noises", "2", "--dim", "2"], mg.LinearSDE(drift=B, diffusion=[A, B.T])),
    "special": (["--order", "2", "--problem", "{folder}/problem.toml"], VARYING),
}
SAVED = ("solve", "given", "expand", "spde")


def command(*arguments):
    with redirect_stdout(io.StringIO()):
        assert main(list(map(str, arguments))) == 0


def load(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def module_answers(folder, name):
    module, sde = load(folder / f"{name}.py"), MODULES[name][1]
    answers = {
        "solve": module.solve(sde, TS, n_paths=4, dt=0.125, rng=1).xs,
        "expand": module.expand(sde, TS, n_paths=4, mesh=0.05, rng=2).xs,
    }
    if name == "special":
        answers["logarithm"] = module.logarithm(TS, np.array([[[0], [0.3], [-0.4]]]))
    return answers


def solution_answers(old):
    """The noise, finer noise, and the solution on that."""
    finer = old.brownian.refine(2)
    return {"w": old.brownian.values(), "finer_w": finer.values(), "finer_xs": replay(old, finer).xs}


def replay(old, brownian):
    run = mg.solve if old.ys is None else mg.expand
    return run(old.sde, old.ts, x0=old.x0, brownian=brownian, order=old.stats["order"])


def solutions():
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    heat = mg.discretize(u, drift=0.1 * u.diff(x, 2), diffusion=0.15 * u.diff(x), grid={x: (-2, 2, 12)})
    drawn = mg.Brownian(np.linspace(0, 1, 9), n_paths=3, rng=3)
    yield mg.solve(CONSTANT, TS, n_paths=3, tol=1e-3, rng=4)
    yield mg.solve(VARYING, TS, brownian=mg.Brownian.from_values(drawn.t, drawn.values()), order=2)
    yield mg.expand(CONSTANT, TS, n_paths=3, order=3, mesh=0.05, rng=5)
    yield mg.solve(heat, TS, x0=np.exp(-(heat.points[0] ** 2)), n_paths=2, rng=6)


def freeze(folder):
    (folder / "problem.toml").write_text(PROBLEM, "utf-8")
    command("solve", folder / "problem.toml", "--out", folder / "problem.npz")
    for name, (options, _) in MODULES.items():
        command("derive", *(option.format(folder=folder) for option in options), "--out", folder, "--name", name)
        np.savez(folder / f"{name}_answers.npz", **module_answers(folder, name))
    for name, solution in zip(SAVED, solutions(), strict=True):
        solution.save(folder / f"{name}.npz")
        np.savez(folder / f"{name}_answers.npz", **solution_answers(mg.load(folder / f"{name}.npz")))
    shutil.rmtree(folder / "__pycache__", ignore_errors=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        freeze(Path(scratch))
        for file in sorted(Path(scratch).iterdir()):
            archive.write(file, file.name)
