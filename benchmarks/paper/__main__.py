"""Print the paper's tables beside the published figures. Usage: python -m benchmarks.paper [--quick] [--plot FILE]"""

import argparse
from typing import NamedTuple

from . import errors, heat, moments, published
from .problems import PROBLEMS


class Effort(NamedTuple):
    error_paths: int
    fine_mesh: float
    moment_paths: int
    heat_paths: int
    heat_sizes: tuple[int, ...]


FULL = Effort(1000, errors.FINE_MESH, 200_000, 50, (50, 100, 200))
QUICK = Effort(32, 1e-3, 2000, 4, (50,))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description="Rerun the paper's experiments.")
    parser.add_argument("--quick", action="store_true", help="few paths and a coarser reference, to check that it runs")
    parser.add_argument("--plot", metavar="FILE", help="draw the error distributions there (needs Matplotlib)")
    options = parser.parse_args()
    effort = QUICK if options.quick else FULL
    if options.plot:
        from . import plots  # now, so that a missing Matplotlib is found before the work
    show(published.CREDIT)
    measured = []
    for problem in PROBLEMS:
        measured.append(found := errors.measure(problem, effort.error_paths, effort.fine_mesh))
        show(errors.mean_table(found), errors.fine_table(found), errors.distribution_table(found))
    samples = moments.sample(effort.moment_paths)
    show(*(moments.table(samples, k) for k in published.MOMENTS))
    for d in effort.heat_sizes:
        show(heat.table(d, effort.heat_paths))
    if options.plot:
        plots.distributions(measured).savefig(options.plot)


def show(*parts: object) -> None:
    print(*parts, sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
