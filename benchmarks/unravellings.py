"""Measured quantum systems, and the solvers that unravel them. The peers share no code with magnusgen.

A solver has `run(problem, n_steps, n_paths)`, the observables at the end of each path, on all cores; and
`follow(problem, n_steps, n_paths, seed)`, the states at every step and the increments (paths, steps, channels) of W.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from peers import CORES
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import magnusgen as mg


class Problem(NamedTuple):
    hamiltonian: np.ndarray
    measured: list[np.ndarray]  # homodyne channels
    efficiency: float
    state: np.ndarray
    observables: list[np.ndarray]
    end: float

    def times(self, n_steps: int) -> np.ndarray:
        return np.linspace(0, self.end, n_steps + 1)

    def evolved(self, n_steps: int) -> np.ndarray:
        """(times, observables, d, d): operators whose expectations at each time give the Lindblad mean at the end."""
        dim, jumps = len(self.state), [sparse.csr_array(jump) for jump in self.measured]
        drift = sparse.csr_array(1j * self.hamiltonian) - sum(jump.conj().T @ jump for jump in jumps) / 2
        adjoint = sparse.kronsum(drift.conj(), drift) + sum(sparse.kron(jump.conj().T, jump.T) for jump in jumps)
        last = np.array(self.observables, complex).reshape(-1, dim * dim).T
        found = expm_multiply(adjoint.tocsc(), last, start=0, stop=self.end, num=n_steps + 1)
        return found[::-1].swapaxes(1, 2).reshape(n_steps + 1, -1, dim, dim)

    def exact(self) -> np.ndarray:
        return (self.state.conj() @ self.evolved(1)[0] @ self.state).real


def lowering(n: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, n)), 1)


def expect(operators: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(paths, times), of one Hermitian matrix or one for each time, in kets or density matrices."""
    if states.ndim == 4:
        return np.vecdot(operators.reshape(*operators.shape[:-2], -1), states.reshape(*states.shape[:2], -1)).real
    kets = states.swapaxes(0, 1)
    return np.vecdot(kets, kets @ operators.mT).real.T


class Magnusgen(NamedTuple):
    name: str = "magnusgen"

    def run(self, p: Problem, n_steps: int, n_paths: int) -> np.ndarray:
        return self.call(p, [0, p.end], n_paths, dt=p.end / n_steps, observables=p.observables).expectations[:, -1]

    def follow(self, p: Problem, n_steps: int, n_paths: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        noise = mg.Brownian(p.times(n_steps), n_paths=n_paths, n_noises=len(p.measured), rng=seed)
        return self.call(p, p.times(n_steps), n_paths, seed, dt=p.end).states, np.diff(noise.values(), axis=1)

    def call(self, p: Problem, ts: Any, n_paths: int, seed: int = 1, **keywords: Any) -> Any:
        keywords |= {"efficiency": p.efficiency, "n_paths": n_paths, "rng": seed, "progress": False}
        return mg.trajectories(p.hamiltonian, p.measured, ts, state=p.state, **keywords)


class Qutip(NamedTuple):
    """It forks, so it must run before JAX starts its threads."""

    name: str
    method: str

    def run(self, p: Problem, n_steps: int, n_paths: int) -> np.ndarray:
        result = self.call(p, n_steps, [0, p.end], n_paths, 1, map="parallel", num_cpus=CORES)
        return np.array(result.runs_expect)[..., -1].T.real

    def follow(self, p: Problem, n_steps: int, n_paths: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        stored = {"store_states": True, "store_measurement": "start"}
        result = self.call(p._replace(observables=[]), n_steps, p.times(n_steps), n_paths, seed, **stored)
        states = np.array([[state.full() for state in path] for path in result.runs_states])
        return states[..., 0] if p.efficiency == 1 else states, np.array(result.dW).swapaxes(1, 2)

    def call(self, p: Problem, n_steps: int, ts: Any, n_paths: int, seed: int, **options: Any) -> Any:
        import qutip

        def operators(matrices: list[np.ndarray], share: float = 1) -> list[Any]:
            return [qutip.Qobj(share**0.5 * matrix).to("csr") for matrix in matrices]

        options |= {"method": self.method, "dt": p.end / n_steps, "progress_bar": False, "keep_runs_results": True}
        given = *operators([p.hamiltonian]), qutip.Qobj(p.state), ts
        keywords = {"e_ops": operators(p.observables), "ntraj": n_paths, "seeds": seed, "options": options}
        if p.efficiency == 1:
            return qutip.ssesolve(*given, sc_ops=operators(p.measured), **keywords)
        lost, seen = (operators(p.measured, share) for share in (1 - p.efficiency, p.efficiency))
        return qutip.smesolve(*given, c_ops=lost, sc_ops=seen, **keywords)


class Dynamiqs(NamedTuple):
    name: str
    method: str
    options: dict[str, bool]
    layout: str = "dia"
    n_threads: int = 1  # that call it at once, since XLA spreads only some of its work over the cores

    def run(self, p: Problem, n_steps: int, n_paths: int) -> np.ndarray:
        def some(seed: int) -> np.ndarray:
            result = self.call(p, n_steps, np.array([0, p.end]), n_paths // self.n_threads, seed, p.observables)
            return np.array(result.expects)[..., -1].real

        return np.concatenate(list(_pool().map(some, range(self.n_threads))))

    def follow(self, p: Problem, n_steps: int, n_paths: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        result = self.call(p, n_steps, p.times(n_steps), n_paths, seed, [])
        states = result.states.to_numpy()[..., 0] if p.efficiency == 1 else result.states.to_numpy()
        signals = np.stack([expect(p.efficiency**0.5 * (c + c.conj().T), states[:, :-1]) for c in p.measured], -1)
        return states, (np.array(result.measurements).swapaxes(1, 2) - signals) * (p.end / n_steps)

    def call(self, p: Problem, n_steps: int, ts: Any, n_paths: int, seed: int, observables: list[np.ndarray]) -> Any:
        import dynamiqs as dq
        import jax

        dq.set_precision("double")
        h, *jumps = (dq.asqarray(m + 0j, layout=getattr(dq, self.layout)) for m in (p.hamiltonian, *p.measured))
        given = p.state[:, None] + 0j, ts, jax.random.split(jax.random.key(seed), n_paths)
        method = getattr(dq.method, self.method)(dt=p.end / n_steps, **self.options)
        keywords = {"exp_ops": [o + 0j for o in observables] or None, "method": method}
        if p.efficiency == 1:
            return dq.dssesolve(h, jumps, *given, **keywords)
        return dq.dsmesolve(h, jumps, [p.efficiency] * len(jumps), *given, **keywords)

    def settings(self) -> list["Dynamiqs"]:
        """Those that change only its speed."""
        return [self._replace(layout=layout, n_threads=n) for layout in ("dia", "dense") for n in {1, CORES}]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES)


Solver = Magnusgen | Qutip | Dynamiqs
# dynamiqs's EulerMaruyama is left out: it needs over 2,000 steps for 1% on a qubit, where its Rouchon needs 35.
SOLVERS: list[Solver] = [
    Qutip("QuTiP rouchon", "rouchon"),
    Qutip("QuTiP platen", "platen"),
    Dynamiqs("dynamiqs Rouchon", "Rouchon1", {}),
    Dynamiqs("dynamiqs plain Rouchon", "Rouchon1", {"normalize": False}),
    Magnusgen(),
]


def misses(solver: Solver, p: Problem, evolved: np.ndarray, states: np.ndarray, dw: np.ndarray) -> np.ndarray:
    """(paths, observables): the last values less their Lindblad means, with most of the chance taken out.

    In the true process ⟨O(t)⟩ of `evolved` is a martingale. Its Milstein terms in each channel have mean zero under any
    solver, so subtracting them leaves the bias as it is, and hundreds of times less variance. The step of dynamiqs
    has no term in c², so that is left out for it.
    """
    found, h, before = [], p.end / dw.shape[1], states[:, :-1]
    for o in evolved.swapaxes(0, 1):
        miss = expect(o[-1], states[:, -1:])[:, 0] - expect(o[0], states[:, :1])[:, 0]
        middle = (o[1:] + o[:-1]) / 2
        for jump, w in zip(p.measured, np.moveaxis(dw, -1, 0)):
            c = p.efficiency**0.5 * jump
            signal, kicked = c + c.conj().T, middle @ c + c.conj().T @ middle
            one, square = np.eye(len(c)), c @ c * (not isinstance(solver, Dynamiqs))
            kicked_signal, twice = (a @ square + square.conj().T @ a + 2 * c.conj().T @ a @ c for a in (one, middle))
            value, s, once = (expect(a, before) for a in (middle, signal, kicked))
            first = once - s * value
            second = expect(twice, before) - s * (once + first) - (expect(kicked_signal, before) - s**2) * value
            miss -= (first * w + second * (w**2 - h) / 2).sum(axis=1)
        found.append(miss)
    return np.transpose(found)
