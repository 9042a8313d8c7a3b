from itertools import permutations, product

from hypothesis import given
from hypothesis import strategies as st

from magnusgen.symbolic.lyndon import arrangements, factors, lyndon_words, split

WORDS = st.lists(st.integers(0, 3), min_size=1, max_size=6).map(tuple)


def is_lyndon(word):
    return all(word < word[i:] + word[:i] for i in range(1, len(word)))


@given(st.lists(st.integers(1, 4), max_size=4).map(tuple), st.integers(0, 6))
def test_lyndon_words_are_those_that_brute_force_finds(weights, limit):
    words = (word for n in range(1, limit + 1) for word in product(range(len(weights)), repeat=n))
    assert lyndon_words(weights, limit) == [w for w in words if sum(weights[a] for a in w) <= limit and is_lyndon(w)]


@given(WORDS)
def test_arrangements_are_the_lyndon_permutations(letters):
    assert arrangements(letters) == sorted(filter(is_lyndon, set(permutations(letters))))


def test_split_takes_the_longest_lyndon_suffix():
    for word in lyndon_words((1, 1, 1), 5)[3:]:
        u, v = split(word)
        assert u + v == word and is_lyndon(u) and is_lyndon(v)
        assert not any(is_lyndon(word[i:]) for i in range(1, len(u)))


@given(WORDS)
def test_factors_are_lyndon_and_do_not_increase(word):
    parts = factors(word)
    assert sum(parts, ()) == word and all(map(is_lyndon, parts)) and list(parts) == sorted(parts, reverse=True)
