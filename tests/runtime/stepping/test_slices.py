from hypothesis import given
from hypothesis import strategies as st

from magnusgen.runtime.stepping.slices import LONGEST_TASK, tapering


@given(st.integers(0, 999), st.integers(1, 20_000), st.sampled_from([1, 8, 32]), st.floats(1, 1e7))
def test_tapering_covers_the_paths_with_whole_grains_of_bounded_time(start, n_paths, grain, nanoseconds):
    paths = range(start, start + n_paths)
    slices = tapering(paths, grain, nanoseconds, 0)
    assert [path for some in slices for path in some] == list(paths)
    assert all(len(some) % grain == 0 for some in slices[:-1])
    assert max(map(len, slices)) <= max(grain, LONGEST_TASK / nanoseconds)
