"""The gradient of a noisy gate's error in its whole pulse, against a plain call and against JAX (the extra `jax`).

dψ = −i (H₀ + Σ u_k(t) H_k) ψ dt − i σ N ψ ∘ dW for a transmon that starts in its lowest level, with u constant on each
segment. The loss is the mean of 1 − |ψ₁(T)|². Both sides take one step for each segment, on 10,000 paths.
"""

import os
import sys
import time
from functools import partial

import numpy as np
import sympy
from scipy.linalg import expm, expm_frechet

import magnusgen as mg

END, SIGMA, N_PATHS = 10.0, 0.1, 10_000
CASES = [(2, 100), (3, 100), (6, 100), (2, 1000), (3, 1000), (6, 1000)]  # levels, and segments for each of two controls


def operators(levels):
    """Return H₀, the two H_k and N."""
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    return -0.5 * a.T @ a.T @ a @ a, np.array([a + a.T, 1j * (a.T - a)]) / 2, a.T @ a


def pulse(segments):
    s = (np.arange(segments) + 0.5) / segments
    return np.array([0.5 * np.sin(np.pi * s) ** 2, 0.1 * np.sin(2 * np.pi * s)])


def error(xs):
    return 1 - abs(xs[:, -1, 1]) ** 2


def error_derivative(xs):
    found = np.zeros_like(xs)
    found[:, -1, 1] = -2 * xs[:, -1, 1]
    return found


def with_magnusgen(levels, u):
    """Return `estimate` with all its arguments but those of the gradient."""
    still, controls, number = (
        list(map(sympy.Matrix, m)) if m.ndim == 3 else sympy.Matrix(m) for m in operators(levels)
    )
    hamiltonian = still + sympy.Symbol("x") * controls[0] + sympy.Symbol("y") * controls[1]
    noise = -1j * SIGMA * np.array(number, float)
    sde = mg.LinearSDE(drift=-sympy.I * hamiltonian, diffusion=noise, calculus="stratonovich")
    h = END / u.shape[1]
    params = {name: mg.Sampled(h * np.arange(u.shape[1]), values) for name, values in zip("xy", u)}
    return partial(mg.estimate, sde, [0, END], error, x0=np.eye(levels)[0], params=params, n_paths=N_PATHS, rng=1, dt=h)


def with_jax(levels, u):
    """Return a call for the loss and its gradient as an expert writes it, with shared exponentials in a splitting."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (still, controls, number), h = operators(levels), END / u.shape[1]

    def loss(u, key):
        halves = jax.vmap(jax.scipy.linalg.expm)(-0.5j * h * (still + jnp.einsum("ks,kij->sij", u, controls)))
        turns = SIGMA * h**0.5 * jax.random.normal(key, (len(halves), N_PATHS), jnp.float32).astype(float)

        def step(psi, segment):
            half, turn = segment
            return half @ (jnp.exp(-1j * np.diag(number)[:, None] * turn) * (half @ psi)), None

        psi = jax.lax.scan(step, jnp.zeros((levels, N_PATHS), complex).at[0].set(1), (halves, turns))[0]
        return 1 - jnp.mean(psi[1].real ** 2 + psi[1].imag ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    return lambda: tuple(map(np.array, both(u, jax.random.key(1))))


def exact_gradient(levels, u):
    """Return the gradient of the loss, from the Lindblad equation."""
    (still, controls, number), one, h = operators(levels), np.eye(levels), END / u.shape[1]
    dephasing = -np.diag((SIGMA**2 / 2 * np.subtract.outer(np.diag(number), np.diag(number)) ** 2).ravel())

    def commutator(hamiltonian):
        return -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))

    steps = [h * (dephasing + commutator(still + np.tensordot(own, controls, 1))) for own in u.T]
    states, left, found = [np.eye(levels**2)[0]], -np.eye(levels**2)[levels + 1], []
    for step in steps[:-1]:
        states.append(expm(step) @ states[-1])
    for step in reversed(steps):
        flows, slopes = zip(*(expm_frechet(step, h * commutator(control)) for control in controls))
        found.insert(0, (left @ np.array(slopes) @ states.pop()).real)
        left = left @ flows[0]
    return np.transpose(found)


def best_times(calls, turns):
    """Return the least processor time of each call. They take turns, after one turn that compiles."""
    found = np.empty((1 + turns, len(calls)))
    for turn, k in np.ndindex(found.shape):
        start = time.process_time()
        calls[k]()
        found[turn, k] = time.process_time() - start
    return found[1:].min(axis=0)


def main(cases):
    print("| Levels | Samples | Plain call, ms | With the gradient, ms | Ratio | Ratio without `derivative` |", end="")
    print(" Times as fast as JAX | Error of the gradient |\n" + "|---" * 8 + "|")
    for levels, segments in cases:
        plain = with_magnusgen(levels, u := pulse(segments))
        differenced = partial(plain, gradient=["x", "y"])
        calls = [plain, partial(differenced, derivative=error_derivative), differenced]
        is_short = segments <= 100  # JAX would keep gigabytes for the long pulses
        alone, given, without, *peer = best_times(calls + [with_jax(levels, u)] * is_short, 4 if is_short else 1)
        lead = miss = ""
        if is_short:
            found, exact = [slope.mean for slope in calls[1]().gradients.values()], exact_gradient(levels, u)
            lead, miss = f"{peer[0] / given:.1f}", f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.1%}"
        print(f"| {levels} | {u.size:,} | {alone * 1e3:.0f} | {given * 1e3:.0f} | {given / alone:.1f} |", end="")
        print(f" {without / alone:.1f} | {lead} | {miss} |", flush=True)


if __name__ == "__main__":
    os.environ["MAGNUSGEN_COMPILE"] = "always"
    main([CASES[int(k)] for k in sys.argv[1:]] or CASES)
