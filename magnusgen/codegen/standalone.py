"""Printing the files that need no magnusgen: the Numba module and the C++ header."""

from ..runtime.checksums import code_checksum, weights_checksum
from .polynomials import written_weights
from .preface import preface
from .rendering import render
from .solver import Solver

# The words that Python allows as a module's name and C++ does not as a namespace's: keywords, and names in <cmath>.
RESERVED = frozenset(
    """alignas alignof and_eq asm auto bitand bitor bool case catch char char8_t char16_t char32_t co_await co_return
    co_yield compl concept const const_cast consteval constexpr constinit decltype default delete do double
    dynamic_cast explicit export extern false float friend goto inline int long mutable namespace new noexcept not_eq
    nullptr or_eq private protected public register reinterpret_cast requires short signed sizeof static static_assert
    static_cast struct switch template thread_local throw true typedef typeid typename union unsigned using virtual
    void volatile wchar_t xor xor_eq std main linux unix abs cos cosh div drand48 erf exit exp exp2 exp10 expm1 fma free
    gamma j0 j1 log log2 log10 pow rand round sin sinh sqrt system tan tanh y0 y1""".split()  # noqa: SIM905
)


def module(solver: Solver) -> str:
    """Return the text of NAME.py."""
    scheme = solver.scheme
    values = {
        "solver": solver,
        "preface": preface(solver, "py"),
        "weights": written_weights(scheme, "python"),
        "weights_checksum": weights_checksum(scheme.weights, scheme.channels * scheme.modes),
    }
    unsigned = render("solver.py.j2", code_checksum="", **values)
    return render("solver.py.j2", code_checksum=code_checksum(unsigned), **values)


def header(solver: Solver) -> str:
    """Return the text of NAME.h."""
    namespace = solver.name + "_" * (solver.name in RESERVED)
    text = preface(solver, "h").replace(f"{solver.name}::", f"{namespace}::")
    weights = written_weights(solver.scheme, "cpp")
    return render("solver.h.j2", solver=solver, namespace=namespace, preface=text.splitlines(), weights=weights)
