import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from magnusgen.runtime.results.plot import plot

TS = np.linspace(0, 1, 4)


def solution(*shape, n_paths=30, points=None):
    xs = np.random.default_rng(0).normal(size=(n_paths, len(TS), *shape))
    return SimpleNamespace(ts=TS, xs=xs, points=points, params={}, gradients={})


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_ydata()


def test_each_entry_has_a_panel_with_its_mean_and_quantile_band():
    drawn = solution(2, 2, n_paths=20_000)
    figure = plot(drawn, n_paths=3)
    pyplot.close(figure)
    assert [axes.get_title() for axes in figure.axes] == ["X[0, 0]", "X[0, 1]", "X[1, 0]", "X[1, 1]"]
    corner = figure.axes[2]
    assert len(corner.lines) == 3 + 1
    np.testing.assert_allclose(line(corner, "mean"), drawn.xs[:, :, 1, 0].mean(axis=0))
    # 90% of a standard normal lies within ±1.645.
    np.testing.assert_allclose(abs(corner.collections[0].get_paths()[0].vertices[:, 1]), 1.645, atol=0.05)


def test_complex_paths_show_both_parts_and_overflowed_ones_are_left_out():
    drawn = solution(1)
    drawn.xs = drawn.xs * (1 + 2j)
    drawn.xs[0, -1] = np.inf
    axes = plot(drawn, figure=Figure()).axes[0]
    np.testing.assert_allclose(line(axes, "Im: mean"), drawn.xs[1:, :, 0].imag.mean(axis=0))


def test_a_large_matrix_shows_a_corner_or_the_chosen_entries():
    drawn = solution(100, 100, n_paths=1)
    assert plot(drawn, figure=Figure()).get_suptitle() == "9 of 10,000 entries"
    axes = plot(drawn, entries=[(50, 7)], figure=Figure()).axes[0]
    np.testing.assert_array_equal(line(axes, "path"), drawn.xs[0, :, 50, 7])


def test_a_field_on_a_line_shows_its_history_and_its_final_mean():
    drawn = solution(5, points=(np.arange(5.0),))
    history, profile = plot(drawn, figure=Figure()).axes[:2]
    np.testing.assert_array_equal(history.collections[0].get_array(), drawn.xs[0])
    np.testing.assert_allclose(line(profile, "mean"), drawn.xs[:, -1].mean(axis=0))


@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 5)])
def test_a_field_in_more_dimensions_has_its_first_axis_across(shape):
    drawn = solution(np.prod(shape), points=tuple(np.arange(n) for n in shape))
    mean = drawn.xs[:, -1].mean(axis=0).reshape(3, 4, -1)
    image = plot(drawn, figure=Figure()).axes[1].collections[0].get_array()
    np.testing.assert_allclose(image, mean[:, :, mean.shape[2] // 2].T)


@pytest.mark.parametrize("keywords", [{"entries": [2]}, {"entries": [(0, 0)]}, {"band": 90}, {"n_paths": -1}])
def test_a_bad_argument_is_refused_by_name(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        plot(solution(2), **keywords)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plot(solution(2))
