"""An exact oracle that shares no code with the engine: the logarithm of the Picard series.

A process is {(matrix word, integral word): rational}. An integral word lists its drivers, innermost first, with
0 for time. A matrix word lists names, or is one matrix unit ((i, j),).
"""

from collections import Counter
from fractions import Fraction
from functools import cache, reduce

import sympy
from sympy.physics.quantum import Commutator

import magnusgen as mg
from magnusgen.symbolic.symbols import StratonovichIntegral, noise_index

ONE = {((), ()): Fraction(1)}


def add(*processes):
    total = Counter()
    for x in processes:
        total.update(x)
    return {key: c for key, c in total.items() if c}


def scale(factor, x):
    return {key: factor * c for key, c in x.items() if factor}


def join(a, b):
    if a and b and isinstance(a[0], tuple):
        return ((a[0][0], b[0][1]),) if a[0][1] == b[0][0] else None
    return a + b


class Oracle:
    def __init__(self, correlation=None, processes=None):
        self.rho = lambda i, j: (correlation[i - 1][j - 1] if correlation else int(i == j)) if i and j else 0
        self.processes = processes or {}
        self.shuffle, self.read = cache(self.shuffle), cache(self.read)

    def shuffle(self, u, v):
        if not u or not v:
            return {u + v: 1}
        parts = [(u[:-1], v, u[-1], 1), (u, v[:-1], v[-1], 1), (u[:-1], v[:-1], 0, self.rho(u[-1], v[-1]))]
        return add(*({(*w, j): a * c for w, c in self.shuffle(x, y).items()} for x, y, j, a in parts if a))

    def multiply(self, x, y):
        total = Counter()
        for (a, u), c in x.items():
            for (b, v), d in y.items():
                if (word := join(a, b)) is not None:
                    cd = c * d
                    for w, e in self.shuffle(u, v).items():
                        total[word, w] += cd * e
        return add(total)

    def integrate(self, x, j, stratonovich=False):
        ito = {(a, (*u, j)): c for (a, u), c in x.items()}
        if not stratonovich:
            return ito
        return add(ito, *({(a, (*u[:-1], 0)): c * self.rho(u[-1], j) / 2} for (a, u), c in x.items() if u))

    def read(self, expr, now=mg.t):
        """A SymPy term as a process. Every function in it must be taken at the time `now`."""
        if isinstance(expr, sympy.MatrixBase):
            entries = expr.todok().items()
            return add(*(self.multiply({((ij,), ()): 1}, self.read(entry, now)) for ij, entry in entries))
        if expr.is_Rational:
            return scale(Fraction(expr.p, expr.q), ONE)
        if expr.is_Symbol:
            assert expr == now or not expr.is_commutative
            return self.integrate(ONE, 0) if expr == now else {((expr.name,), ()): Fraction(1)}
        if expr.is_Function:
            assert expr.args == (now,)
            return self.integrate(ONE, j) if (j := noise_index(expr)) else self.read(self.processes[expr.func])
        if isinstance(expr, sympy.Integral | mg.ItoIntegral | StratonovichIntegral):
            times = [limit[0] for limit in expr.limits]
            assert [limit[1:] for limit in expr.limits] == [(0, upper) for upper in [*times[1:], now]]
            assert now not in times
            x = self.read(expr.function, times[0])
            for _ in times:
                x = self.integrate(x, getattr(expr, "noise", 0), isinstance(expr, StratonovichIntegral))
            return x
        if expr.is_Pow:
            return reduce(self.multiply, [self.read(expr.base, now)] * int(expr.exp))
        parts = [self.read(arg, now) for arg in expr.args]
        if isinstance(expr, Commutator):
            return add(self.multiply(*parts), scale(-1, self.multiply(*parts[::-1])))
        assert expr.is_Add or expr.is_Mul
        return add(*parts) if expr.is_Add else reduce(self.multiply, parts)

    def logarithm(self, drift, diffusion, order, stratonovich=False):
        """Y^(r,k) for r + k ≤ order, from log X = Σ (−1)ᵐ⁺¹ (X − 1)ᵐ / m."""
        coefficients = [self.read(c) for c in (drift, *diffusion)]
        degrees = [(r, n - r) for n in range(1, order + 1) for r in range(n + 1)]
        X = {(0, 0): ONE}
        for r, k in degrees:
            sources = [X.get((r, k - 1), {}), *[X.get((r - 1, k), {})] * len(diffusion)]
            products = map(self.multiply, coefficients, sources)
            X[r, k] = add(*(self.integrate(x, j, stratonovich) for j, x in enumerate(products)))
        del X[0, 0]
        Y, power = X, X
        for m in range(2, order + 1):
            power = {
                (r, k): add(*(self.multiply(x, power.get((r - a, k - b), {})) for (a, b), x in X.items()))
                for r, k in degrees
            }
            Y = {degree: add(Y[degree], scale(Fraction((-1) ** (m + 1), m), power[degree])) for degree in degrees}
        return Y
