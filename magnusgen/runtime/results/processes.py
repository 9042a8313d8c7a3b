"""Coloured processes in a saved result. A `Spectrum` is stored as its table and its filters, with no code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base import checks
from ..noise.coloured.density import NODES, Density
from ..noise.coloured.markov import Markov
from ..noise.coloured.processes import OU, ColouredProcess, Spectrum


def packed_process(
    name: str, process: ColouredProcess, keep: Callable[[str, np.ndarray], str | None]
) -> dict[str, Any]:
    """Return the header's entry for a process. `keep` stores an array under a name, and returns that."""
    if isinstance(process, OU):
        return {"kind": "ou", "sigma": process.sigma, "tau": process.tau, "mean": process.mean}
    assert isinstance(process, Spectrum)
    filters = [
        {"key": key, "misfit": markov.misfit} | {x: keep(f"{name}.{k}.{x}", getattr(markov, x)) for x in "abc"}
        for k, (key, markov) in enumerate(process.filters.items())
    ]
    table = {x: keep(f"{name}.{x}", getattr(process.table, x)) for x in ("edges", "values")}
    return {"kind": "spectrum", "mean": process.mean, "filters": filters, **table}


def unpacked_process(node: dict[str, Any], array: Callable[[str], np.ndarray]) -> ColouredProcess:
    if node["kind"] == "ou":
        return OU(node["sigma"], node["tau"], node["mean"])
    edges = checks.times("the edges of a spectrum", array(node["edges"]))
    values = checks.array("a spectrum", array(node["values"]), real=True).reshape(len(edges) - 1, NODES)
    process = Spectrum(Density(edges, values), edges[0], edges[-1], node["mean"])
    for held in node["filters"]:
        a, b, c = (checks.array("a filter", array(held[x]), real=True) for x in "abc")
        span, accuracy = held["key"]
        process.filters[span, accuracy] = Markov(a.reshape(len(c), len(c)), b.reshape(len(c)), c, held["misfit"])
    return process
