"""The sums between the four products of a polynomial in y that agrees with exp(y) to degree 15.

The form is that of Sastre, Ibáñez and Defez (2019). Its 14 numbers are a root of the 14 matching conditions.
They work entry by entry, and so on matrices in any layout.
"""

from typing import Any

from ....runtime.jit.lanes import ceil, each, fma, inlined, sync
from ..sizes import SINGLE


@inlined
def halvings_for(level: Any) -> Any:
    """How often to halve y for an error at rounding, from level = ⌊log₂ ‖y²‖²⌋.

    That is to ‖y²‖ ≤ 2 in single precision, and ½ in double. Unlike ‖y‖, it does not overscale a defective y
    (Al-Mohy and Higham, 2009).
    """
    return ceil(fma(level, 0.25, -0.25 if SINGLE else 0.75))


@inlined
def before_second(r: Any, y: Any, y2: Any, size: int) -> None:
    """From y2 = y². The second product is v = y2 r."""
    for e in each(size):
        r[e] = fma(y2[e], 0.00040187616102010357, y[e] * 0.002945531440279683)
    sync()


@inlined
def before_third(r: Any, v: Any, y: Any, y2: Any, size: int) -> None:
    """The third product is t = r v."""
    for e in each(size):
        r[e] = fma(y[e], 0.4017568440673568, fma(y2[e], -0.008709066576837676, v[e]))
        v[e] = fma(y2[e], 0.03230762888122312, v[e])
    sync()


@inlined
def before_fourth(r: Any, v: Any, y: Any, y2: Any, t: Any, size: int) -> None:
    """The polynomial is then r v + y2 + 1."""
    for e in each(size):
        p1 = y[e]
        p2 = y2[e]
        p4 = fma(p2, -0.03230762888122312, v[e])
        p8 = fma(p4, 5.7689885130261445, fma(p2, 0.02338576034271299, t[e]))
        r[e] = fma(p1, 2.2242091724963737, fma(p2, 0.23810703738709874, p8))
        v[e] = fma(p1, -0.04130276365929783, fma(p4, -5.792361707073261, p8))
        y2[e] = fma(p8, 10.408017352313543, fma(p4, -63.317124558833704, fma(p2, 0.3484665863364574, p1)))
    sync()
