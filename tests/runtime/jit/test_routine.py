import ctypes

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from magnusgen.runtime.jit.lanes import ALIGNMENT
from magnusgen.runtime.jit.program import Program
from magnusgen.runtime.jit.routine import MOST_TERMS, routine

N_INPUTS = 4


def random_program(rng, lengths):
    """Each row reads any earlier registers."""
    rows = [
        (target, [(rng.uniform(-0.3, 0.3), *map(int, rng.integers(target, size=2))) for _ in range(length)])
        for target, length in enumerate(lengths, N_INPUTS)
    ]
    return Program(rows, N_INPUTS + len(rows), (len(rows) + 1) // 2)


@pytest.mark.parametrize(("dtype", "lanes", "slack"), [("f8", 8, 1e-13), ("c16", 2, 1e-13), ("f4", 16, 1e-5)])
@given(st.integers(0, 999), st.lists(st.integers(0, 20), max_size=8))
def test_machine_code_agrees_with_numpy(dtype, lanes, slack, seed, lengths):
    rng, real = np.random.default_rng(seed), np.finfo(dtype).dtype
    program = random_program(rng, [1, *lengths])
    n_bytes = program.n_registers * lanes * real.itemsize
    room = np.empty(n_bytes + ALIGNMENT, np.uint8)
    z = room[-room.ctypes.data % ALIGNMENT :][:n_bytes].view(real).reshape(-1, lanes)
    z[:], z[0] = rng.uniform(-1, 1, z.shape), 1
    expected = program.run(dict(enumerate(z[:N_INPUTS].astype(float))))

    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(routine(program, np.dtype(dtype), lanes).address)(z.ctypes.data)

    found = z[-program.n_outputs :]
    np.testing.assert_allclose(found, np.broadcast_arrays(z[0], *expected)[1:], rtol=slack, atol=slack)


@pytest.mark.parametrize("n_terms", [0, MOST_TERMS + 1])
def test_empty_and_long_programs_are_left_to_the_table(n_terms):
    assert routine(random_program(np.random.default_rng(1), [n_terms]), np.dtype(float), 4).address == 0
