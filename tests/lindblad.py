"""Measured quantum systems by the plainest means, on d²×d² matrices. It shares no code with the product."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def lowering(n):
    return np.diag(np.sqrt(np.arange(1.0, n)), 1)


def density(state):
    """Of one state."""
    state = np.asarray(state)
    rho = np.outer(state, state.conj()) if state.ndim == 1 else state
    return rho / rho.trace()


def densities(result):
    """Of each path and time."""
    states = result.states
    return states if states.ndim > result.record.ndim else states[..., :, None] * states[..., None, :].conj()


def sides(a):
    """ρ ↦ aρ + ρa†, on ρ by rows."""
    one = np.eye(len(a))
    return np.kron(a, one) + np.kron(one, a.conj())


def generator(h, jumps):
    return sides(-1j * h - sum(a.conj().T @ a for a in jumps) / 2) + sum(np.kron(a, a.conj()) for a in jumps)


def means(h, jumps, state, ts):
    """The mean state at each time. H and each jump operator is a matrix or a function of time."""
    rho = density(state).astype(complex)
    if not any(map(callable, [h, *jumps])):
        return np.array([expm(generator(h, jumps) * (t - ts[0])) @ rho.ravel() for t in ts]).reshape(-1, *rho.shape)

    def slope(t, x):
        now, *others = (a(t) if callable(a) else a for a in [h, *jumps])
        return generator(now, others) @ x

    span = ts[0], ts[-1]
    found = solve_ivp(slope, span, rho.ravel(), t_eval=ts, rtol=1e-9, atol=1e-11, max_step=(span[1] - span[0]) / 200)
    return found.y.T.reshape(-1, *rho.shape)


def filtered(h, channels, lost, state, t, y):
    """The states and log-likelihoods for a record (times, channels) that is straight between its times."""
    kicks = [sides(c) for c in channels]
    drift = generator(h, [*channels, *lost]) - sum(kick @ kick for kick in kicks) / 2
    found = [density(state).astype(complex)]
    for dt, dy in zip(np.diff(t), np.diff(y, axis=0)):
        found.append((expm(drift * dt + np.tensordot(dy, kicks, 1)) @ found[-1].ravel()).reshape(found[0].shape))
    traces = np.trace(found, axis1=1, axis2=2).real
    return found / traces[:, None, None], np.log(traces)


def arrays(result):
    """All arrays that a result holds."""
    held = result.states, result.expectations, result.record, result.log_likelihood, result.counts, *result.clicks
    return [array for array in (*held, *result.log_likelihood_gradients.values()) if array is not None]


def after_clicks(h, counted, lost, state, channels, times, end):
    """The state and the log density of one path's clicks, from time 0. H is a matrix or a function of time."""
    rho, kept = density(state).astype(complex), sum(np.kron(a, a.conj()) for a in counted)

    def slope(t, x):
        return (generator(h(t) if callable(h) else h, [*counted, *lost]) - kept) @ x

    logarithm = 0.0
    for start, stop, jump in zip([0, *times], [*times, end], [*(counted[j] for j in channels), np.eye(len(rho))]):
        rho = solve_ivp(slope, (start, stop), rho.ravel(), rtol=1e-11, atol=1e-14).y[:, -1].reshape(rho.shape)
        rho = jump @ rho @ jump.conj().T
        rho, logarithm = density(rho), logarithm + np.log(rho.trace().real)
    return rho, logarithm
