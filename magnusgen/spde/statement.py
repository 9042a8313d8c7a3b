"""The parts of an SPDE as the user states them: a drift, noises and a field noise, each with a form for each field."""

from typing import NamedTuple

from ..runtime.base import checks
from .grid import SpatialGrid
from .operators import Form, OperatorReader

MOST_DERIVATIVES = 8  # along a periodic axis

Forms = tuple[Form, ...]  # one for each field


class Statement(NamedTuple):
    drift: Forms
    noises: tuple[Forms, ...]
    field_noise: Forms


def read_statement(reader: OperatorReader, drift: object, diffusion: object, field_noise: object) -> Statement:
    noises = _named_noises(diffusion, len(reader.fields))
    if drift is None and not noises and field_noise is None:
        raise ValueError("give a drift, a diffusion or a field_noise")
    return Statement(
        _forms(reader, "drift", drift),
        tuple(_forms(reader, name, given) for name, given in noises.items()),
        _checked_strengths(reader, _forms(reader, "field_noise", field_noise)),
    )


def _named_noises(diffusion: object, n_fields: int) -> dict[str, object]:
    """Return each noise under the name that errors use for it. With several fields, a flat list is one noise."""
    if not isinstance(diffusion, list | tuple):
        return {} if diffusion is None else {"diffusion": diffusion}
    if n_fields > 1 and diffusion and not any(isinstance(given, list | tuple) for given in diffusion):
        return {"diffusion": diffusion}
    return {f"diffusion[{j}]": given for j, given in enumerate(diffusion)}


def _forms(reader: OperatorReader, name: str, given: object) -> Forms:
    fields = reader.fields
    if given is None:
        return (Form({}),) * len(fields)
    entries = given if isinstance(given, list | tuple) else [given]
    if len(entries) != len(fields):
        names = ", ".join(field.name for field in fields)
        raise ValueError(f"{name} must be a list with one entry for each field ({names}), got {checks.show(given)}")
    labels = [f"{name} of {field.name}" for field in fields] if len(fields) > 1 else [name]
    return tuple(
        _checked_orders(label, reader.read(label, entry), reader.grid) for label, entry in zip(labels, entries)
    )


def _checked_orders(name: str, form: Form, grid: SpatialGrid) -> Form:
    """Return the form, after refusing derivatives of an order that the walls or the stencils cannot serve."""
    highest = map(max, zip(*(partial.orders for partial in form.operator)))
    for axis, periodic, order in zip(grid.symbols, grid.periodic, highest):
        if order > 2 and not periodic:
            raise ValueError(
                f"{name} has a derivative of order {order}, which needs more than one condition at each wall; "
                f'use boundary="periodic" along {axis}'
            )
        if order > MOST_DERIVATIVES:
            raise ValueError(f"{name} has a derivative of order {order}; the limit is {MOST_DERIVATIVES}")
    return form


def _checked_strengths(reader: OperatorReader, forms: Forms) -> Forms:
    for form in forms:
        if derivatives := [symbol.name for symbol in reader.held(reader.written(form)) if reader.order(symbol)]:
            raise ValueError(
                f"field_noise holds {derivatives[0]}, but may hold only the fields themselves; give a noise that "
                "multiplies a derivative as entries of diffusion, one for each of its modes"
            )
    return forms
