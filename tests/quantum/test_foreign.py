"""QuTiP's forms and meanings, and the manual's recipes for records from QuTiP and dynamiqs."""

import re
from pathlib import Path

import numpy as np
import pytest
from lindblad import X, Z, densities, lowering

import magnusgen as mg

qutip = pytest.importorskip("qutip")

SX, SZ, UP, TS = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 2, 9)
GUIDE = (Path(__file__).parents[2] / "docs/guides/filtering.md").read_text("utf-8")


def recipe(source, result, t):
    """Follow the guide's row for this source."""
    currents = re.search(rf"^\| {source} \|.*`currents = (.*)` \|$", GUIDE, re.MULTILINE)[1]
    names = {"np": np, "t": t, "result": result}
    return eval(re.search(r"`y = (np.*?)`", GUIDE)[1], names | {"currents": eval(currents, names)})


@pytest.mark.parametrize(
    "h",
    [
        [SZ, qutip.QobjEvo([SX, lambda t, w: np.cos(w * t)], args={"w": 3})],
        [SZ, [SX, np.cos(3 * TS)]],
        qutip.QobjEvo([SZ, [SX, np.cos(3 * TS)]], tlist=TS, order=0),
        [SZ / 2, qutip.QobjEvo(lambda t: SZ / 2 + t * SX)],
    ],
    ids=["a QobjEvo in a sum", "an array", "steps", "a function in a sum"],
)
def test_a_hamiltonian_means_what_it_means_to_qutip(h):
    whole = h[0] + h[1] if isinstance(h, list) and callable(h[1]) else h
    theirs = qutip.sesolve(whole, UP, TS, options={"atol": 1e-10, "rtol": 1e-10}).states[-1].full().ravel()
    assert mg.trajectories(h, [], TS, state=UP, tol=1e-6).states[0, -1] == pytest.approx(theirs, abs=1e-5)


@pytest.mark.parametrize("feedback", [qutip.SESolver.ExpectFeedback(SZ, default=0.0), qutip.SMESolver.WienerFeedback()])
def test_feedback_is_refused(feedback):
    fed = qutip.QobjEvo([SX, lambda t, e: 1.0], args={"e": feedback})
    for keywords in ({"hamiltonian": fed}, {"hamiltonian": [SZ, fed]}, {"hamiltonian": SZ, "measured": [fed]}):
        with pytest.raises(ValueError, match=r"has feedback in args\['e'\]"):
            mg.trajectories(ts=TS, state=UP, **keywords)


def test_subsystems_in_another_order_are_refused():
    h, state = qutip.num(3) & SX, qutip.basis([2, 3], [0, 1])
    for given in (h, [[h, np.cos]], lambda t: h, qutip.QobjEvo(h)):
        with pytest.raises(ValueError, match=r"state has the dims \[2, 3\] and hamiltonian has \[3, 2\]"):
            mg.trajectories(given, [], TS, state=state)
    assert mg.trajectories(qutip.Qobj(h.full()), [], TS, state=state, dt=1).states.shape == (1, 9, 6)


@pytest.mark.parametrize(("kind", "share"), [("homodyne", 1), ("homodyne", 0.6), ("heterodyne", 1)])
def test_a_record_from_qutip_gives_its_states(kind, share):
    a, t = qutip.destroy(4), np.linspace(0, 0.5, 501)
    h, start, jumps = 0.2 * a.dag() ** 2 * a**2 + 0.8j * (a.dag() - a), qutip.basis(4, 1), [a, 0.3 * a.dag() * a]
    options = {"method": "platen", "dt": 1e-3, "store_measurement": "start", "progress_bar": False}
    lost, seen = ([np.sqrt(part) * jump for jump in jumps] for part in (1 - share, share))
    theirs = qutip.smesolve(
        h, start, t, c_ops=lost, sc_ops=seen, ntraj=2, seeds=1, heterodyne=kind == "heterodyne",
        options=options | {"keep_runs_results": True},
    )  # fmt: skip
    record = t, recipe(f"QuTiP, {kind}", theirs, t)
    ours = mg.trajectories(
        h, jumps, t[::500], state=start, efficiency=share, heterodyne=kind == "heterodyne", record=record
    )
    assert densities(ours)[:, -1] == pytest.approx(np.array([path[-1].full() for path in theirs.runs_states]), abs=0.01)


@pytest.mark.thorough
def test_a_record_from_dynamiqs_gives_its_states():
    dq, jax = pytest.importorskip("dynamiqs"), pytest.importorskip("jax")
    t, jump, keys = np.linspace(0, 0.5, 501), lowering(2) + 0.3j * Z, jax.random.split(jax.random.key(1), 2)
    theirs = dq.dsmesolve(X + 0j, [jump], [0.6], dq.basis(2, 1), t, keys, method=dq.method.Rouchon1(dt=1e-3))
    ours = mg.trajectories(X, [jump], t, state=[0, 1], efficiency=0.6, record=(t, recipe("dynamiqs", theirs, t)))
    assert ours.states == pytest.approx(theirs.states.to_numpy(), abs=0.01)
