"""Filling in the templates."""

from functools import cache

import jinja2

from ..folders import TEMPLATES

FORMAT = 3  # of emitted modules; the runtime lists the formats that it can run


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(format=FORMAT, **values)
