import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from magnusgen.runtime.jit.launch import draw

WORDS = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    "counter, key, expected",
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_the_reference_philox_gives_the_known_answers_of_random123(counter, key, expected):
    assert oracles.philox(counter, key) == expected


def box_muller(u, v):
    return np.sqrt(-2 * np.log(u)) * np.array([np.cos(2 * np.pi * (v - 0.5)), np.sin(2 * np.pi * (v - 0.5))])


@given(st.tuples(WORDS, WORDS), st.integers(0, 10**13), st.integers(0, 10**9), st.integers(0, 3))
def test_gaussians_are_box_muller_of_philox(key, path, interval, channel):
    xi = draw(key, range(path, path + 1), channel + 1, range(interval, interval + 1), 10)[0, -1, 0]
    place = path % 2**32, path >> 32, interval
    first, second = (oracles.philox((*place, channel * 65536 + m), key, rounds) for m, rounds in ((0, 10), (2, 7)))
    wide = [(high + (low + 0.5) / 2**32) / 2**32 for high, low in (first[:2], first[2:])]
    narrow = [box_muller((word // 2**12 + 0.5) / 2**20, (word % 2**12 + 2**-9) / 2**12) for word in second]
    np.testing.assert_allclose(xi[:2], box_muller(*wide), atol=1e-13)
    np.testing.assert_allclose(xi[2:], np.ravel(narrow), atol=1e-4)


def test_every_mode_is_standard_normal_and_independent_of_the_others():
    xi = draw((1, 2), range(50_000), 2, range(2), 11).reshape(50_000, -1)
    for z in (xi, (xi**2 - 1) / np.sqrt(2)):
        assert abs(np.corrcoef(z.T) - np.eye(44)).max() < 0.02
    assert min(stats.kstest(column, "norm").pvalue for column in xi.T) > 1e-4
    assert (abs(xi) > 3.5).mean() == pytest.approx(2 * stats.norm.sf(3.5), rel=0.15)


def test_fewer_modes_are_the_start_of_more():
    few, many = (draw((3, 4), range(5, 40), 2, range(3, 6), modes) for modes in (3, 14))
    np.testing.assert_array_equal(few, many[..., :3])
