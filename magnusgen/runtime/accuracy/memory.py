"""Steps that pilots have found, kept so that a repeated problem needs no pilot."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

MOST_REMEMBERED = 256

Found = TypeVar("Found")

remembered: dict[Hashable, object] = {}


def recall(key: Hashable | None, search: Callable[[], Found], holds: Callable[[Found], bool] = lambda _: True) -> Found:
    """Return what `search` found for this key before if that still `holds`, or else call it.

    With the key None, nothing is kept.
    """
    if key is None:
        return search()
    if (found := remembered.get(key)) is None or not holds(cast(Found, found)):
        if len(remembered) >= MOST_REMEMBERED:
            remembered.clear()
        found = remembered[key] = search()
    return cast(Found, found)
