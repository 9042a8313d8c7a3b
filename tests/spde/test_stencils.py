import numpy as np
import pytest
import sympy

from magnusgen.spde.stencils import GridLine

x = sympy.Symbol("x")


def difference(order, n, h, *, accuracy, periodic, side="central", damped=True):
    return (
        GridLine(n, h, ("periodic" if periodic else "dirichlet",) * 2, accuracy, damped).difference(order, side).inner
    )


def observed_order(order, n, periodic, **options):
    """The slope of the largest error on (0, 1), walls included, when the spacing is halved."""
    f = sympy.exp(sympy.sin(2 * sympy.pi * x)) if periodic else sympy.sin(sympy.pi * x) * sympy.exp(x)
    errors = []
    for cells in (n, 2 * n):
        points = np.arange(0 if periodic else 1, cells) / cells
        matrix = difference(order, len(points), 1 / cells, periodic=periodic, **options)
        errors.append(abs(matrix @ sympy.lambdify(x, f)(points) - sympy.lambdify(x, f.diff(x, order))(points)).max())
    return np.log2(errors[0] / errors[1])


def walled(order, n, **options):
    return difference(order, n, 1 / (n + 1), periodic=False, **options).toarray()


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("periodic", "damped"), [(False, True), (False, False), (True, True)])
def test_central_differences_have_the_stated_order_up_to_the_walls(order, accuracy, periodic, damped):
    assert observed_order(order, 40, periodic, accuracy=accuracy, damped=damped) == pytest.approx(accuracy, abs=0.4)


@pytest.mark.parametrize("order", [3, 4])
def test_higher_periodic_derivatives_have_the_stated_order(order):
    assert observed_order(order, 40, True, accuracy=4) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("side", ["backward", "forward"])
@pytest.mark.parametrize("periodic", [False, True])
def test_one_sided_differences_lose_one_order(accuracy, side, periodic):
    assert observed_order(1, 60, periodic, accuracy=accuracy, side=side) == pytest.approx(accuracy - 1, abs=0.3)


def test_the_default_backward_difference_is_the_papers():
    np.testing.assert_allclose(walled(1, 4, accuracy=2, side="backward"), 5 * (np.eye(4) - np.eye(4, k=-1)))


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("n", [7, 13, 60])
def test_diffusion_decays_at_the_exact_slowest_rate(accuracy, n):
    assert np.linalg.eigvals(walled(2, n, accuracy=accuracy)).real.max() == pytest.approx(-(np.pi**2), rel=0.02)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_a_barely_parabolic_equation_is_stable_in_mean_square_and_along_paths(accuracy):
    b, a, one = walled(2, 14, accuracy=accuracy) / 2, 0.97 * walled(1, 14, accuracy=accuracy), np.eye(14)
    assert np.linalg.eigvals(np.kron(b, one) + np.kron(one, b) + np.kron(a, a)).real.max() < 0
    assert np.linalg.eigvals(b - a @ a / 2).real.max() < 0


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_undamped_transport_and_schrodinger_operators_have_no_growing_mode(accuracy):
    for n in [*range(12, 27), 61]:
        for order, factor in ((1, 1), (2, 1j)):
            rates = np.linalg.eigvals(factor * walled(order, n, accuracy=accuracy, damped=False))
            assert rates.real.max() < 1e-9 * abs(rates).max()
