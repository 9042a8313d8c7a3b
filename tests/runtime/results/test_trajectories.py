import pickle

import numpy as np
import pytest
import sympy
from lindblad import X, Z, arrays

import magnusgen as mg

TS, RABI = np.linspace(0, 1, 6), sympy.Symbol("rabi")
NAMES = ("ts", "states", "expectations", "record", "log_likelihood")


def run(rabi=1.0, **keywords):
    keywords = keywords if "record" in keywords else {"n_paths": 5, "rng": 1} | keywords
    return mg.trajectories([[X, RABI]], [Z], TS, state=[1, 0], dt=0.1, params={"rabi": rabi}, **keywords)


@pytest.mark.parametrize("keywords", [{}, {"observables": [Z], "rabi": [1, 2]}, {"rabi": mg.PerPath(np.arange(5))}])
def test_trajectories_survive_saving_and_pickling(tmp_path, keywords):
    result = run(**keywords)
    result.save(tmp_path / "run.npz")
    for copy in (mg.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        assert all(np.array_equal(getattr(copy, name), getattr(result, name)) for name in NAMES)
        assert (copy.stats, copy.sweep, repr(copy)) == (result.stats, result.sweep, repr(result))
        assert repr(copy.params) == repr(result.params)
    assert np.array_equal(np.load(tmp_path / "run.npz")["record"], result.record)


def test_clicks_and_gradients_survive_saving(tmp_path):
    drawn = run(counted=[X, Z])
    result = run(counted=[X, Z], record=(TS, drawn.record), clicks=drawn.clicks, gradient="rabi")
    result.save(tmp_path / "run.npz")
    assert all(
        np.array_equal(*pair) for pair in zip(arrays(mg.load(tmp_path / "run.npz")), arrays(result), strict=True)
    )


def test_a_plot_shows_the_counts_and_marks_each_click():
    result = run(counted=[X, Z])
    assert last_curves(result, "counts")["count[1]"][1] == pytest.approx(result.counts[..., 1].mean(axis=0))
    figure = result.plot("clicks", entries=[1], figure=pytest.importorskip("matplotlib.figure").Figure())
    marks = [segment[0, 0] for segment in figure.axes[0].collections[0].get_segments()]
    assert marks == result.clicks.time[result.clicks.channel == 1].tolist()


def test_a_file_whose_arrays_do_not_fit_is_refused(tmp_path):
    run().save(tmp_path / "run.npz")
    held = dict(np.load(tmp_path / "run.npz"))
    np.savez(tmp_path / "run.npz", **held | {"record": held["record"][1:]})
    with pytest.raises(ValueError, match="damaged .*not for the same paths"):
        mg.load(tmp_path / "run.npz")


def last_curves(result, *arguments, **keywords):
    figure = result.plot(*arguments, figure=pytest.importorskip("matplotlib.figure").Figure(), **keywords)
    return {axes.get_title(): axes.lines[-1].get_xydata().T for axes in figure.axes}


def test_a_plot_shows_the_observables_or_else_the_populations():
    observed, mixed = run(observables=[Z, X]), run(efficiency=0.5)
    assert last_curves(observed)["⟨O⟩[1]"][1] == pytest.approx(observed.expectations[..., 1].mean(axis=0))
    assert last_curves(mixed, entries=[1])["population[1]"][1] == pytest.approx(mixed.states[..., 1, 1].mean(axis=0))
    assert last_curves(mixed, "record")["Y"][1] == pytest.approx(mixed.record[..., 0].mean(axis=0))
    with pytest.raises(ValueError, match="what must be 'expectations' or 'record' or 'log_likelihood'"):
        observed.plot("populations")


def test_a_sweep_over_a_filter_is_drawn_as_a_likelihood_curve():
    result = run([1, 2, 3], record=(TS, np.sin(TS)))
    assert last_curves(result)["log-likelihood"] == pytest.approx(
        np.array([[1, 2, 3], result.log_likelihood[:, 0, -1]])
    )
