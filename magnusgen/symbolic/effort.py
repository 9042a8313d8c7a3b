"""A count of the work in a derivation. Unlike a clock, it stops at the same place on every machine."""

import math

# Units of about 0.1 ms, the time of one operation on scalars in normal form.
PRODUCT = 3  # SymPy multiplies two functions out
WAVES = 20  # and turns a product of sines and cosines into a sum
SEARCH = 1000  # it looks for an antiderivative


class TooMuchWork(ValueError):
    """A formula is past a stated limit."""


class Effort:
    def __init__(self, limit: float = math.inf) -> None:
        self._left = limit

    def spend(self, units: int) -> None:
        self._left -= units
        if self._left < 0:
            raise TooMuchWork("the derivation is past its limit of work")
