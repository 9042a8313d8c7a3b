"""Printing W for W₁ in a term that holds no other noise.

The noise is the same SymPy function in every term. So the term sets a mark on the printer, which the noise then reads.
"""

from collections.abc import Callable

import sympy
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

_MARK = "has_lone_noise"
_SHOWN = sympy.Function("W")


def _noise_hook(self: sympy.Function, printer: Printer, **options: object) -> object:
    return printer._print_Function(_SHOWN(*self.args) if getattr(printer, _MARK, False) else self, **options)


def mark_first_noise(function: sympy.FunctionClass) -> None:
    """Let the function print itself as W inside a marked term."""
    function._sympystr = function._latex = function._pretty = _noise_hook


def marked_text(x: object, is_lone: bool) -> str:
    """Return `str(x)`, with W for W₁ if it `is_lone`."""
    printer = StrPrinter()
    setattr(printer, _MARK, is_lone)
    return printer.doprint(x)


def term_hook(plain: type, is_lone: Callable[[sympy.Basic], bool]) -> Callable[..., object]:
    """Return a method that prints a term as SymPy prints the class `plain`, with the mark set if it `is_lone`."""

    def hook(self: sympy.Basic, printer: Printer, **options: object) -> object:
        names = (f"_print_{kind.__name__}" for kind in plain.__mro__)
        method = next(getattr(printer, name) for name in names if hasattr(printer, name))
        if hasattr(printer, _MARK):  # an outer term has decided
            return method(self, **options)
        setattr(printer, _MARK, printer._print_level == 1 and is_lone(self))
        try:
            return method(self, **options)
        finally:
            delattr(printer, _MARK)

    return hook
