"""The table of features that cannot be combined."""

from pathlib import Path

import pytest

from magnusgen.runtime.base.combinations import REFUSED, check_combination


def test_the_manual_shows_the_table():
    lines = (Path(__file__).parents[3] / "docs" / "combinations.md").read_text("utf-8").splitlines()
    assert sorted([line for line in lines if line.startswith("| ")][1:]) == sorted(
        f"| {' | '.join(row)} |" for row in REFUSED
    )


@pytest.mark.parametrize(("first", "second", "remedy"), REFUSED)
def test_a_pair_is_refused_only_when_both_are_used(first, second, remedy):
    check_combination({first: True, second: False})
    with pytest.raises(ValueError, match="cannot be combined") as caught:
        check_combination({first: True, second: True})
    assert all(words in str(caught.value) for words in (first, second, remedy))
