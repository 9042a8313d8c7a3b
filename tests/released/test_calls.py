"""The same seed and step give the numbers of commit 7b3a151, through each public call."""

from pathlib import Path

import numpy as np
import pytest
from released import calls


@pytest.mark.parametrize("compiles", ["large", pytest.param("always", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("call", calls.CALLS)
def test_a_seed_and_a_step_give_the_released_numbers(call, compiles, monkeypatch):
    """These jobs are small enough for NumPy. The thorough run gives them to the kernels."""
    monkeypatch.setenv("MAGNUSGEN_COMPILE", compiles)
    with np.load(Path(__file__).with_name("calls.npz")) as stored:
        expected = {key.partition(": ")[2]: stored[key] for key in stored if key.startswith(f"{call}: ")}
    found = calls.numbers(calls.CALLS[call]())
    assert found.keys() == expected.keys()
    # `estimate` takes a gradient from differences of f over millionths of X, which magnify the roundings of X.
    atol = 1e-8 if call == "estimate sweep gradient" else 1e-10
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], rtol=0, atol=atol, err_msg=name, strict=True)
