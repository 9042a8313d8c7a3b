"""The `magnusgen` command. Each subcommand imports only what it needs, so that `--help` is instant."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from . import __version__
from .atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a user's mistake, 130 after Ctrl-C, 141 for a closed pipe."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A legacy console has no ∫.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            status = _run(argv)
        with _writing_output():
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        _complain("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError as error:
        _complain("error", f"out of memory. {error}")
    except (ValueError, TypeError, ImportError, RuntimeError) as error:
        _complain("error", error)
    return 2


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit:  # after --help or --version
        return 0
    arguments.command(arguments)
    return 0


@contextmanager
def _writing_output() -> Iterator[None]:
    """Report a failure to write to standard output once, and under that name."""
    try:
        yield
    except OSError as error:
        # Python flushes once more on exit, which would print the same error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


def _say(*lines: object) -> None:
    with _writing_output():
        for line in lines:
            print(line)


def _complain(kind: str, message: object) -> None:
    print(f"magnusgen: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _ArgumentParser(
        prog="magnusgen", description="Derive the stochastic Magnus expansion, and solve SDEs with it."
    )
    parser.add_argument("--version", action="version", version=f"magnusgen {__version__}")
    commands = parser.add_subparsers(required=True, title="commands")

    def command(function: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            function.__name__.lstrip("_"), help=function.__doc__, description=function.__doc__
        )
        subparser.set_defaults(command=function)
        return subparser

    derive, show, solve = command(_derive), command(_show), command(_solve)
    command(_info)
    for subparser in (derive, show):
        subparser.add_argument("--order", type=_positive, required=True, metavar="N", help="where the series is cut")
        subparser.add_argument("--noises", type=_positive, metavar="Q", help="the number of noises (default: 1)")
        subparser.add_argument(
            "--weighting", choices=("equal", "brownian"), help="brownian counts the drift as order 2"
        )
    derive.add_argument("--dim", type=_positive, metavar="D", help="fix the size of the matrices (default: any)")
    derive.add_argument("--problem", type=Path, metavar="FILE", help="specialise to the equation of a problem file")
    derive.add_argument("--out", type=Path, default=Path("generated"), metavar="DIR", help="(default: generated)")
    derive.add_argument("--name", help="the module's name (default: magnusN)")
    derive.add_argument("--force", action="store_true", help="replace files that magnusgen did not generate")
    show.add_argument("--general", action="store_true", help="for coefficients that are any adapted processes")
    show.add_argument("--format", choices=("text", "latex"), default="text", help="(default: text)")
    solve.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="the equation, times and options")
    solve.add_argument("--out", type=Path, metavar="FILE.npz", help="save the result")
    solve.add_argument("--plot", type=Path, metavar="FILE.png", help="draw it, in the format that the suffix names")
    return parser


def _positive(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _derive(arguments: argparse.Namespace) -> None:
    """write the Numba, CUDA and LaTeX files for one order"""
    from . import derive

    # Checked here as well as by `emit`, since a high order takes minutes to derive.
    if arguments.name is not None and not arguments.name.isidentifier():
        raise ValueError(f"--name must be a Python identifier such as magnus4, got {arguments.name!r}")
    if not next(folder for folder in (arguments.out, *arguments.out.absolute().parents) if folder.exists()).is_dir():
        raise ValueError(f"--out must be a folder, but a file is in the way of {arguments.out}")
    keywords = {"n_noises": arguments.noises, "weighting": arguments.weighting}
    if arguments.problem:
        from .files.problems.problem import read_problem

        problem = read_problem(arguments.problem)
        if problem.sde is None:
            raise ValueError(f"--problem needs an SDE, but {problem.path} states a measured system")
        if arguments.noises not in (None, problem.sde.n_noises):
            raise ValueError(f"--noises is {arguments.noises}, but {problem.path} has {problem.sde.n_noises}")
        keywords = {"sde": problem.sde, "weighting": arguments.weighting or problem.keywords.get("weighting")}
    expansion = derive(arguments.order, **{key: value for key, value in keywords.items() if value is not None})
    for path in expansion.emit(arguments.out, name=arguments.name, dim=arguments.dim, force=arguments.force):
        _say(path)


def _show(arguments: argparse.Namespace) -> None:
    """print the terms of the expansion"""
    from . import derive

    expansion = derive(
        arguments.order,
        n_noises=arguments.noises or 1,
        coefficients="general" if arguments.general else "constant",
        weighting=arguments.weighting or "equal",
    )
    _say((expansion.latex() if arguments.format == "latex" else expansion.text()).rstrip("\n"))


def _solve(arguments: argparse.Namespace) -> None:
    """solve the problem in a TOML file"""
    from .files.problems.problem import read_problem
    from .files.summary import summary

    for option, target in (("--out", arguments.out), ("--plot", arguments.plot)):
        if target:
            _check_target(option, target)
    if arguments.plot:
        picture = _picture_format(arguments.plot)
    problem = read_problem(arguments.problem)
    # Before the work, since they may explain a refusal. A pipe gets them with the rest.
    _say(*problem.readings)
    if arguments.plot and problem.method in ("estimate", "lyapunov") and not problem.is_sweep:
        raise ValueError(f'--plot draws method = "{problem.method}" over a sweep, and {problem.path} has none')
    result = problem.run()
    report = [summary(problem, result)]
    if arguments.out:
        result.save(arguments.out)
        report.append(f"wrote {arguments.out}")
    if arguments.plot:
        with replacing(arguments.plot) as file:
            result.plot(figure=_blank_figure()).savefig(file, format=picture, dpi=150)
        report.append(f"wrote {arguments.plot}")
    # Printed last, so that a closed pipe does not cost the files.
    _say(*report)


def _check_target(option: str, target: Path) -> None:
    """Refuse a file name that cannot be written, before any work is done."""
    if target.is_dir():
        raise ValueError(f"{option} must name a file, but {target} is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"{option} {target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"{option} {target}: the folder {target.parent} is not writable")
    if option == "--out" and target.suffix.lower() != ".npz":
        raise ValueError(f"--out writes a NumPy archive, so its name must end in .npz, got {target}")


def _blank_figure() -> "Figure":
    """Return a figure that belongs to no window, so that no display is needed."""
    from .runtime.results.drawing import matplotlib_module

    return matplotlib_module("figure").Figure(layout="constrained")


def _picture_format(target: Path) -> str:
    formats = sorted(set(_blank_figure().canvas.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
    if (suffix := target.suffix.lower()[1:]) not in formats:
        raise ValueError(f"--plot must end in one of {', '.join(formats)}, got {target}")
    return suffix


def _info(arguments: argparse.Namespace) -> None:
    """report versions, cores, the GPU and the kernel cache"""
    from .runtime.info import report

    _say(report().rstrip("\n"))
