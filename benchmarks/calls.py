"""What a call costs beside its paths: `python benchmarks/calls.py`. Each call has matrices of its own."""

from itertools import count

import numpy as np
from measure import machine, peer_errors, side_by_side, steps_for
from peers import ByHand, Timed
from problems import PAPER_A, PAPER_B

import magnusgen as mg

TARGETS = ((1e-4, 30_000), (1e-2, 100_000))
CALLS = count()


def fresh_call(n_paths: int, ts: np.ndarray | tuple[int, int] = (0, 1), **keywords: float) -> Timed:
    """No choice can be remembered, since the drift moves a little from call to call."""

    def call() -> mg.Solution:
        sde = mg.LinearSDE(drift=PAPER_B * (1 + 1e-6 * next(CALLS)), diffusion=PAPER_A)
        return mg.solve(sde, ts, n_paths=n_paths, rng=1, progress=False, **keywords)

    return call, n_paths


def main() -> None:
    print(machine())
    peer = ByHand(PAPER_B, PAPER_A[None])
    for tol, n_paths in TARGETS:
        n_steps = steps_for(peer_errors(PAPER_B, PAPER_A[None], min(tol, 1e-3), 256)(peer, tol), tol)
        ours, theirs = side_by_side(fresh_call(n_paths, tol=tol), peer.timed(n_steps), rounds=20)
        print(f"tol {tol:g}, {n_paths:,} paths: {ours * n_paths * 1e3:.2f} ms, {theirs / ours:.1f}× the peer")
    with_tol, with_dt = side_by_side(fresh_call(1, tol=1e-4), fresh_call(1, dt=0.2), rounds=100)
    print(f"one path: {with_tol * 1e3:.2f} ms with tol, {with_dt * 1e3:.2f} ms with dt")
    ts = np.linspace(0, 1, 10**6 + 1)
    with_tol, with_dt = side_by_side(fresh_call(1, ts, tol=1e-3), fresh_call(1, ts, dt=1), rounds=1)
    print(f"a million saved times: {with_tol:.2f} s with tol, {with_dt:.2f} s with dt")


if __name__ == "__main__":
    main()
