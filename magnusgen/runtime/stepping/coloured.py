"""What the coloured channels of a linear equation give to its steps, in the place of Gaussians."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..base import legendre
from ..equations.model import Model
from ..noise.coloured.markov import MODES, missed_wander, missed_white_wander, step_laws
from ..noise.coloured.traces import Pieces, trace_of
from ..noise.noise import Noise
from ..schemes.scheme import Method
from .state import State
from .stepper import Block, Stretch

# A process takes about so many nanoseconds for one path and step, and so many more for each entry of its step's law.
STEP_COST, ENTRY_COST = 30.0, 0.05

Inputs = Callable[[Block], np.ndarray]  # gives an array (paths, channels, steps, modes)


class ColouredChannels:
    """The channels of a step that follow the Brownian motions. Each carries the state of its filter.

    A channel that is the integral of a process gives its Legendre coefficients. After them comes the intensity of the
    white noise that would wander as much as the rest of the process does, from which the weights get their means.
    """

    def __init__(self, model: Model, method: Method, noise: Noise, n_inputs: int) -> None:
        self.model, self.noise, self.n_inputs, self.modes = model, noise, n_inputs, min(method.modes, MODES, n_inputs)
        self.traces = {
            f"filter of {name}": trace_of(name, process, noise.grid, noise.source, method.spectrum_accuracy)
            for name, process in model.sde.processes
        }
        self.stretch = min(trace.stretch for trace in self.traces.values())
        self.step_bytes = sum(trace.step_bytes for trace in self.traces.values())
        self.cost = sum(STEP_COST + ENTRY_COST * trace.markov.n_outputs**2 for trace in self.traces.values())
        self.carried_bytes = sum(8 * trace.markov.n_states for trace in self.traces.values())

    def start(self, paths: range, index: int) -> State:
        """Return the filters' states, and the part "motion" for formulas that hold the channels."""
        states = {name: trace.states_at(paths, index) for name, trace in self.traces.items()}
        if not self.model.in_noise:
            return State(motion=np.empty((len(paths), 0)), **states)
        white = [self.noise.value_at(paths, index)] if self.model.n_channels else []
        values = (states[name] @ trace.markov.c for name, trace in self.traces.items())
        return State(motion=np.column_stack([*white, *values]), **states)

    def prepare(self, stretch: Stretch) -> Inputs:
        """Return the function that gives all channels on a stretch, and moves the filters on."""
        h, n_white, modes = stretch.lengths, self.model.n_channels, self.modes
        followers = {name: trace.follower(stretch.intervals) for name, trace in self.traces.items()}
        intensities = []
        for trace in self.traces.values():
            laws, rows = step_laws(trace.markov, h)
            intensities.append(h * missed_wander(trace.markov, laws, modes)[rows] / missed_white_wander(modes))

        def inputs(block: Block) -> np.ndarray:
            xi = np.empty((len(block.paths), n_white + len(followers), len(h), self.n_inputs))
            if n_white:
                xi[:, :n_white, :, :modes] = self.noise.source.gaussians(block.paths, stretch.intervals, modes)
                xi[:, :n_white, :, modes:] = 1
            for j, (name, follow) in enumerate(followers.items()):
                pieces, own = follow(block.paths, block.carried[name]), xi[:, n_white + j].transpose(1, 2, 0)
                if self.model.in_noise:
                    np.divide(_of_derivative(pieces, modes), np.sqrt(h)[:, None, None], out=own[:, :modes])
                else:
                    np.multiply(pieces.coefficients[:, :modes], np.sqrt(h)[:, None, None], out=own[:, :modes])
                own[:, modes:] = intensities[j][:, None, None]
            return xi

        return inputs


def _of_derivative(pieces: Pieces, modes: int) -> np.ndarray:
    """Return ∫ φ_m du on each step, by parts."""
    at_start, at_end = legendre.values(np.arange(2.0), modes)[..., None]
    ends = at_end * pieces.values[1:, None] - at_start * pieces.values[:-1, None]
    return ends - _derivatives(modes) @ pieces.coefficients[:, :modes]


@cache
def _derivatives(modes: int) -> np.ndarray:
    """Return the matrix D of φ_m′ = Σ D[m, n] φ_n."""
    m = np.arange(modes)
    return 2 * np.tril(np.sqrt(np.outer(2 * m + 1, 2 * m + 1)) * ((m[:, None] - m) % 2))
