"""The examples in the docstrings of the public names, from which the reference is built."""

import doctest

import pytest

import magnusgen as mg


@pytest.mark.parametrize("name", sorted(set(mg.__all__) - {"t", "W"}))  # those two are SymPy's objects; see `noise`
def test_a_public_name_has_an_example_that_holds(name):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(getattr(mg, name), name, globs={}):
        runner.run(test)
    assert runner.tries and not runner.failures
