import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.codegen.formulas import evaluate


@pytest.mark.parametrize(("joined", "wanted"), [(sympy.And, [[0, 1], [0, 0]]), (sympy.Or, [[1, 1], [0, 1]])])
def test_conditions_of_different_shapes_are_joined(joined, wanted):
    x = sympy.Symbol("x")
    entry = sympy.Piecewise((1, joined(x > 0.5, mg.t < 0.5)), (0, True))
    (found,) = evaluate("drift", (entry,), 0, (x,), np.array([[0.0], [1.0]]), np.array([0.0, 1.0]))
    np.testing.assert_array_equal(found, wanted)
