"""A count of the work in a derivation. Unlike a clock, it stops at the same place on every machine."""

import math

# Units of about 0.1 ms, the time of one operation on scalars in normal form.
PRODUCT = 0.5  # of two functions, for each character of their names
ANTIDERIVATIVE = 3  # likewise
SEARCH = 200  # for one that SymPy has to look for


class TooMuchWork(ValueError):
    """A formula is past a stated limit."""


class Effort:
    """A budget of work, which raises `TooMuchWork` once it is spent."""

    def __init__(self, limit: float = math.inf) -> None:
        self._left = limit

    def spend(self, units: float) -> None:
        self._left -= units
        if self._left < 0:
            raise TooMuchWork("the derivation is past its limit of work")
