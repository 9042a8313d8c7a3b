"""SymPy terms evaluated on one sampled path, as a user would by walking their arguments."""

from functools import cache, reduce

import numpy as np
import sympy
from sympy.physics.quantum import Commutator

import magnusgen as mg
from magnusgen.symbolic.symbols import noise_index


class Path:
    """Increments of ±√dt make dW² = dt exact, so the error of a sum with one noise falls as dt."""

    def __init__(self, n_steps, end=1.0, seed=0, matrices=None):
        self.t = np.linspace(0, end, n_steps + 1)
        steps = np.random.default_rng(seed).choice([-1.0, 1.0], n_steps) * np.sqrt(end / n_steps)
        self.w = np.concatenate([[0], np.cumsum(steps)])
        self.matrices = matrices or {}
        self.values = cache(self.values)

    def final(self, expr):
        if isinstance(expr, sympy.MatrixBase):
            return np.array([[self.final(entry).item() for entry in row] for row in expr.tolist()])
        return self.values(expr)[-1]

    def values(self, expr):
        """Shaped (time, d, d), with d = 1 for a scalar."""
        if expr in self.matrices:
            return np.broadcast_to(self.matrices[expr], (len(self.t), *self.matrices[expr].shape))
        if expr.is_number:
            return np.full((len(self.t), 1, 1), complex(expr))
        if expr.is_Symbol or noise_index(expr):
            return (self.t if expr.is_Symbol else self.w).reshape(-1, 1, 1).astype(complex)
        if isinstance(expr, sympy.Integral | mg.ItoIntegral):
            x = self.values(expr.function)
            driver = self.t if isinstance(expr, sympy.Integral) else self.w
            for _ in expr.limits:
                x = np.concatenate([0 * x[:1], np.cumsum(x[:-1] * np.diff(driver)[:, None, None], axis=0)])
            return x
        parts = [self.values(arg) for arg in expr.args]
        if isinstance(expr, Commutator):
            return parts[0] @ parts[1] - parts[1] @ parts[0]
        if expr.is_Pow:
            return parts[0] ** parts[1] if expr.is_commutative else np.linalg.matrix_power(parts[0], int(expr.exp))
        if expr.is_Mul:
            return reduce(lambda a, b: a * b if 1 in (a.shape[1], b.shape[1]) else a @ b, parts)
        if expr.is_Add:
            return sum(parts)
        x = sympy.Symbol("x")
        return sympy.lambdify(x, expr.func(x), "scipy")(parts[0])
