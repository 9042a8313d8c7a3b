"""Sharing the terms of an SPDE between its linear part, whose steps are exact, and the rest."""

from ..operators import ZERO, Form, OperatorReader
from ..statement import Forms, Statement

NOTHING = Form({})


def split(whole: Statement, reader: OperatorReader, is_correlated: bool) -> tuple[Statement, Statement | None]:
    """Return the linear part and the rest, which is None if the equation is linear.

    A noise stays whole, since Itô's calculus couples the terms that one Brownian motion drives. So do correlated ones.
    """
    multiplies = [form.holds_fields for form in whole.field_noise]
    moved = [any(form.nonlinear != 0 for form in noise) for noise in whole.noises]
    if not any([*multiplies, *moved, *(form.nonlinear != 0 for form in whole.drift)]):
        return whole, None
    if is_correlated:
        moved = [any(moved)] * len(moved)
    else:
        moved = [is_moved or _multiplies_locally(noise) for is_moved, noise in zip(moved, whole.noises)]
    nothing, drifts = (NOTHING,) * len(whole.drift), _parted_drift(whole.drift, reader)
    linear, rest = (
        Statement(
            drifts[is_rest],
            tuple(noise if is_moved == is_rest else nothing for is_moved, noise in zip(moved, whole.noises)),
            tuple(form if own == is_rest else NOTHING for own, form in zip(multiplies, whole.field_noise)),
        )
        for is_rest in (False, True)
    )
    return linear, rest


def _multiplies_locally(noise: Forms) -> bool:
    """Return whether a linear noise multiplies each field by a factor, which the nonlinear step takes exactly."""
    each = [(field, partial) for field, form in enumerate(noise) for partial in form.operator]
    return bool(each) and all(partial.field == field and not any(partial.orders) for field, partial in each)


def _parted_drift(drift: Forms, reader: OperatorReader) -> tuple[Forms, Forms]:
    """Return the drift's linear part and its rest.

    A reaction stays whole, with its linear terms, so that each factor keeps its equilibria. Fields that are coupled
    through derivatives, as in a wave, keep all their linear terms together instead.
    """
    reacts = any(form.nonlinear != 0 and not any(map(reader.order, reader.held(form.nonlinear))) for form in drift)
    is_coupled = any(p.field != field and any(p.orders) for field, form in enumerate(drift) for p in form.operator)
    if not reacts or is_coupled:
        return tuple(form._replace(nonlinear=ZERO) for form in drift), tuple(Form({}, ZERO, f.nonlinear) for f in drift)
    return (
        tuple(Form({p: c for p, c in form.operator.items() if any(p.orders)}) for form in drift),
        tuple(form._replace(operator={p: c for p, c in form.operator.items() if not any(p.orders)}) for form in drift),
    )
