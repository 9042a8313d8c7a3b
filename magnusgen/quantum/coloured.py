"""Coloured noise in a Hamiltonian. Each path draws its processes on half steps, and gets its own evolution under H."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ..runtime.base import legendre
from ..runtime.base.combinations import check_combination
from ..runtime.equations.coefficients import Bound
from ..runtime.equations.coloured import Scale, holds, is_affine, response, sigma_of
from ..runtime.equations.samples import SampledColumns
from ..runtime.noise.coloured import readings
from ..runtime.noise.coloured.fitting import ACCURACY
from ..runtime.noise.coloured.processes import ColouredProcess, check_fits
from ..runtime.noise.coloured.traces import trace_of
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.letters import legendre_coefficient
from ..runtime.schemes.series import RESOLVED_PHASE
from ..runtime.schemes.step import derived_step
from ..runtime.stepping.state import State
from ..runtime.stepping.stepper import Block, Stretch
from .algebra import SKEW, Matrices, largest_entry
from .evaluation import Operator, evaluated
from .inputs import Stated, Term
from .operators import FREE_ORDER, Operators
from .system import System

MODES = FREE_ORDER // 2 + 1  # that a half step reads of a process, as it has nodes for a Hamiltonian that varies


def with_processes(system: System, processes: Mapping[str, ColouredProcess], is_filter: bool) -> System:
    """Return the system with its processes, and with the operator that each multiplies if H is affine in them."""
    scales, terms = tuple(Scale(name, sigma_of(name)) for name in processes), system.hamiltonian.terms
    for scale in scales:
        is_elsewhere = any(holds(c, (scale,)) for _, c in system.parts()[len(terms) :])
        features = {"a record or clicks": is_filter, "an operator other than the Hamiltonian": is_elsewhere}
        check_combination({"coloured noise": True, **features}, f"params[{scale.name!r}]")

    def coupling(scale: Scale) -> Stated:
        found = (Term(response(c, scale), matrix) for c, matrix in terms)
        return Stated(system.hamiltonian.name, tuple(term for term in found if term.coefficient is not None))

    couplings = tuple(map(coupling, scales)) if all(is_affine(c, scales) for c, _ in terms) else ()
    return replace(system, processes=tuple(processes.items()), couplings=couplings)


def on_half_steps(noise: Noise) -> Noise:
    """Return the noise on which the processes are drawn."""
    return Noise(noise.grid.refined(2), Drawn(noise.source.key, 0), noise.n_paths, 1)


def longest_step(operators: Operators, tol: float) -> float:
    """Return the longest step on which a pilot sees the error that the processes cause."""
    system, (energy, rate), span = operators.system, operators.sizes, operators.span[1] - operators.span[0]
    if not system.processes:
        return math.inf
    check_fits(system.processes, span, tol, is_refitted=False)
    hamiltonian, couplings = operators.typical(operators.hamiltonian), list(map(operators.typical, operators.couplings))
    sizes = [float(operators.norm(coupling).max()) for coupling in couplings]
    turns = (
        largest_entry(hamiltonian @ a - a @ hamiltonian) > SKEW * energy * size for a, size in zip(couplings, sizes)
    )
    found = [RESOLVED_PHASE / energy if energy and (not couplings or any(turns)) else math.inf]
    for k, (_, process) in enumerate(system.processes):
        laws = readings.halvings(markov := process.markov(span, ACCURACY), span)
        if couplings:
            missed = readings.missed_swing(markov, laws, MODES)
            areas = 2 * sizes[k] * (sum(sizes) - sizes[k]) * np.sqrt(missed)
            effects = (span * (2 * sizes[k] ** 2 * (energy + rate) * missed + areas)) ** 2
        else:
            missed = effects = readings.missed_variance(markov, laws, MODES)
        found.append(2 * readings.revealing_step(laws, missed, effects, tol))
    return min(found)


class ColouredHamiltonian:
    """The evolution under H on each half step of each path. A block carries the state of each process's filter."""

    def __init__(self, operators: Operators, noise: Noise) -> None:
        self.operators, system, halves = operators, operators.system, on_half_steps(noise)
        if not isinstance(noise.source, Drawn):  # a pilot has halved the steps, and must see the same processes
            halves = replace(halves, grid=noise.grid).refined(2)
        self.traces = {f"filter of {name}": trace_of(name, process, halves) for name, process in system.processes}
        self.stretch = max(1, min(trace.stretch for trace in self.traces.values()) // 2)
        self.carried_bytes = sum(8 * trace.markov.n_states for trace in self.traces.values())
        each = operators.hamiltonian, *operators.couplings
        self.n_nodes = [MODES if o.changes.within_steps or not operators.couplings else 1 for o in each]
        alphabet = tuple((j, k) for j, count in enumerate(self.n_nodes) for k in range(count))
        # The Magnus series of `solve`. Its odd orders converge as fast as the next, so one less will do.
        self.step = derived_step(alphabet, FREE_ORDER - 1, len(each) - 1, MODES, (), False, False, coloured=True)

    def start(self, paths: range) -> State:
        return State(**{name: trace.first_states(paths) for name, trace in self.traces.items()})

    def prepare(self, stretch: Stretch) -> Callable[[Block], list[Matrices]]:
        """Return the function that gives a block's logarithms on the first and on the second halves of the steps."""
        n_inputs = self.step.modes if self.operators.couplings else MODES
        reading = partial(readings.of_integral, min(MODES, n_inputs), n_inputs)
        reading = reading if self.operators.couplings else partial(readings.at_nodes, MODES)
        halves, h = range(2 * stretch.intervals.start, 2 * stretch.intervals.stop), stretch.lengths / 2
        followers = {name: trace.follower(halves, reading) for name, trace in self.traces.items()}

        def logarithms(block: Block) -> list[Matrices]:
            inputs = np.empty((len(block.paths), len(followers), len(halves), n_inputs))
            for j, (name, follow) in enumerate(followers.items()):
                follow(block.paths, block.carried[name], inputs[:, j])
            return [self._logarithm(stretch.times[:-1] + k * h, h, inputs[:, :, k::2], block.paths) for k in (0, 1)]

        return logarithms

    def _logarithm(self, t: np.ndarray, h: np.ndarray, inputs: np.ndarray, paths: range) -> Matrices:
        operators, step, letters = self.operators, self.step, []
        if operators.couplings:
            each, xi = [operators.hamiltonian, *operators.couplings], inputs.swapaxes(1, 2)
            weights = step.weigh(xi.reshape(-1, *xi.shape[2:])).T.reshape(-1, len(paths), len(t), 1, 1)
        else:
            each = [self._own_hamiltonian(t, h, inputs, paths)]
            weights = step.weigh(np.empty((1, 0, step.modes)))[0]
        for j, (own, count) in enumerate(zip(each, self.n_nodes)):
            at_nodes = [own.at(t + node * h, paths) for node in legendre.gauss(count)[0]]
            operators.check_hermitian(at_nodes, t, h)
            scale = -1j * (np.sqrt(h) if j else h)[:, None, None]
            letters += [legendre_coefficient(at_nodes, k) * scale for k in range(count)]
        members = step.tree.program.run(dict(enumerate(letters, 1)), operator.matmul)
        return reduce(operator.add, map(operator.mul, members, weights))

    def _own_hamiltonian(self, t: np.ndarray, h: np.ndarray, at_nodes: np.ndarray, paths: range) -> Operator:
        """Return H with each process as samples for each path, of which one holds around each Gauss node."""
        system, times = self.operators.system, (t[:, None] + h[:, None] * np.arange(MODES) / MODES).ravel()
        values = {
            name: SampledColumns(times, process.mean + process.sigma * at_nodes[:, j].reshape(len(paths), -1, 1, 1))
            for j, (name, process) in enumerate(system.processes)
        }
        terms = []
        for c, matrix in system.of_paths(self._rows(paths)).hamiltonian.terms:
            if isinstance(c, Bound):
                c = replace(c, values={name: values.get(name, value) for name, value in c.values.items()})
            terms.append(Term(c, matrix))
        return evaluated(Stated(system.hamiltonian.name, tuple(terms)), self.operators.dim, t[0], paths.start)

    def _rows(self, paths: range) -> slice:
        first = paths.start - self.operators.some_path.start
        return slice(first, first + len(paths))
