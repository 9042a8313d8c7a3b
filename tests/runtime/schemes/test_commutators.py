"""The commutators of constant coefficients."""

import gc
import weakref

import numpy as np
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg
from magnusgen.runtime.equations.model import Model
from magnusgen.runtime.schemes import commutators


def test_they_are_formed_once_and_freed_with_their_model():
    model = Model(mg.LinearSDE(drift=B, diffusion=A, calculus="stratonovich"), 0.0, None)
    high, low = commutators.of_constants(model, 3), commutators.of_constants(model, 2)
    np.testing.assert_allclose(abs(low[2, 0]), abs(A @ B - B @ A))
    assert np.shares_memory(high, low)
    formed = weakref.ref(high.base)
    del model, high, low
    gc.collect()
    assert formed() is None
