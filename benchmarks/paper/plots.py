"""The paper's pictures of the error distributions. They need Matplotlib."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from .errors import MESH, Errors


def distributions(measured: Sequence[Errors], t: float = 0.75) -> Figure:
    """The empirical distribution of Err_t: a column for each problem, and a row for each mesh."""
    figure, panels = plt.subplots(
        2, len(measured), figsize=(11, 5.5), sharex="col", sharey=True, squeeze=False, layout="constrained"
    )
    for errors, column in zip(measured, panels.T):
        for axes, mesh, by_order in zip(column, (MESH, errors.fine_mesh), (errors.coarse, errors.fine)):
            for n, values in by_order.items():
                axes.ecdf(errors.at(t, values), label=f"order {n}")
            axes.set(xscale="log", title=f"{errors.problem.name}, mesh {mesh:g}")
        column[-1].set_xlabel(f"Err at t = {t:g}, in %")
    figure.supylabel("share of paths below", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure
