"""What the coloured channels of a linear equation give to its steps, in the place of Gaussians."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..equations.model import Model
from ..noise.coloured.following import step_cost
from ..noise.coloured.markov import MODES
from ..noise.coloured.readings import of_integral, of_process
from ..noise.coloured.traces import trace_of
from ..noise.noise import Noise
from ..noise.sources import Drawn
from ..schemes.scheme import Method
from .state import State
from .stepper import Block, Stretch

Inputs = Callable[[Block], np.ndarray]  # gives an array (paths, channels, steps, modes)


class ColouredChannels:
    """The channels of a step that follow the Brownian motions. Each carries the state of its filter."""

    def __init__(self, model: Model, method: Method, noise: Noise, n_inputs: int) -> None:
        self.model, self.noise, self.n_inputs, self.modes = model, noise, n_inputs, min(method.modes, MODES, n_inputs)
        self.traces = {
            f"filter of {name}": trace_of(name, process, noise, method.spectrum_accuracy)
            for name, process in model.sde.processes
        }
        self.stretch = min(trace.stretch for trace in self.traces.values())
        self.is_in_kernel = isinstance(noise.source, Drawn) and all(each.uses_kernel for each in self.traces.values())
        self.cost = sum(step_cost(trace.markov) for trace in self.traces.values())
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
        n_white, modes = self.model.n_channels, self.modes
        reading = partial(of_process, modes) if self.model.in_noise else partial(of_integral, modes, self.n_inputs)
        followers = {name: trace.follower(stretch.intervals, reading) for name, trace in self.traces.items()}

        def inputs(block: Block) -> np.ndarray:
            xi = np.empty((len(block.paths), n_white + len(followers), len(stretch.intervals), self.n_inputs))
            if n_white:
                xi[:, :n_white, :, :modes] = self.noise.source.gaussians(block.paths, stretch.intervals, modes)
                xi[:, :n_white, :, modes:] = 1
            for j, (name, follow) in enumerate(followers.items(), n_white):
                follow(block.paths, block.carried[name], xi[:, j])
            return xi

        return inputs
