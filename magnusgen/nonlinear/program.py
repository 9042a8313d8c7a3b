"""The five functions of the kernel `flows` for one equation and method, with the registers that they read and write."""

import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from ..codegen.assembly import Assignments
from ..codegen.graph import Node, needed
from ..codegen.parts import flows
from ..codegen.pointwise import derivatives
from ..runtime.base import cost_table
from ..runtime.noise import areas
from ..runtime.schemes import costs
from .brackets import Swollen
from .dynamics import Dynamics
from .exact import exact_step
from .formulas import FlowMethod, Ingredients, Vector
from .product import product_step
from .series import series_step

MOST_OPERATIONS = 400_000  # in all five functions, which take most of a minute to compile
STEPS = {"series": series_step, "product": product_step, "exact": exact_step}
# What an operation costs beside a product, where that is more. Others are C's functions, called lane by lane.
_PRODUCTS = {"div": 8, "sqrt": 12, "exp": 30, "log": 40, "sin": 20, "cos": 20, "tanh": 50, "pow": 80, "erfc": 70}
_PLAIN, _LIBM_PRODUCTS = ("constant", "input", "add", "sub", "mul", "below", "abs", "ceil"), 300


class Carried(NamedTuple):
    """What moves along with the state x. Its entries follow those of x, in the order of these fields."""

    n_directions: int = 0  # that are kept orthonormal; then their log growths, and the deepest collapse on one step
    parameter: int | None = None  # in which all entries before are differentiated

    def n_entries(self, dim: int) -> int:
        return (dim + self.n_directions * (dim + 1) + bool(self.n_directions)) * (1 + (self.parameter is not None))


class FlowProgram(NamedTuple):
    functions: Mapping[str, Assignments]  # in the order of the kernel's addresses
    n_entries: int  # of the state, with all that it carries
    n_values: int  # in a row of the shared values: the length of the step, the parameters, and the scheme's constants
    modes: int  # the Gaussians that are drawn for each noise
    n_registers: int
    cost: float  # nanoseconds for one path and step
    substep_cost: float


class _Map(NamedTuple):
    """A function of the kernel as a map from one of its arrays to another."""

    inputs: Vector
    outputs: Vector

    def with_tangents(self, count: int, seeds: Mapping[Node, Node]) -> "_Map":
        """Return the map that also carries so many tangents. `seeds` are the derivatives of inputs of other kinds."""
        graph, inputs, outputs = self.inputs[0].graph, list(self.inputs), list(self.outputs)
        for _ in range(count):
            tangent = [graph.input(f"tangent {len(inputs)} of {node.value}") for node in self.inputs]
            inputs += tangent
            outputs += derivatives(self.outputs, dict(zip(self.inputs, tangent)) | dict(seeds))
        return _Map(inputs, outputs)


@lru_cache(maxsize=64)
def flow_program(dynamics: Dynamics, method: FlowMethod, carried: Carried) -> FlowProgram:
    given, dim = Ingredients(dynamics, method), len(dynamics.state)
    formulas, count = STEPS[method.scheme](given), carried.n_directions
    ends = given.inputs("end", dim)
    kept = [
        x.at_least(sys.float_info.min) if s == "positive" else y
        for x, y, s in zip(ends, given.inside(ends), dynamics.signs)
    ]
    maps = [_Map(given.start, formulas.end), _Map(given.point, formulas.slope), _Map(given.point, formulas.kicked)]
    if (count + 1) * len(given.graph) > 4 * MOST_OPERATIONS:
        raise _too_large()
    step, slope, kick = (each.with_tangents(count, {}) for each in maps)
    directions = given.inputs("direction", count * dim)
    finish = _Map(ends + directions, kept + directions)
    if count:
        sums, last = given.inputs("sum", count + 1), given.inputs("last sum", count + 1)
        step, kick = (_Map(each.inputs + sums, each.outputs + sums) for each in (step, kick))
        slope = _Map(slope.inputs + sums, slope.outputs + [given.graph.node(0)] * len(sums))
        finish = _Map(finish.inputs + last, kept + _orthonormalised(directions, last))
    if carried.parameter is not None:
        seeds = {given.values[carried.parameter]: given.graph.node(1)}
        step, slope, kick, finish = (each.with_tangents(1, seeds) for each in (step, slope, kick, finish))
    return _laid_out(given, step, slope, kick, finish, formulas.margin, formulas.floor)


def _orthonormalised(directions: Vector, sums: Vector) -> Vector:
    """Return the directions after Gram and Schmidt's process, and the sums with the logarithms of their lengths."""
    graph, dim = sums[0].graph, len(directions) // (len(sums) - 1)
    frame, logs = list[Vector](), []
    for first in range(0, len(directions), dim):
        v = directions[first : first + dim]
        for u in frame:
            along = graph.dot(u, v)
            v = [b - along * a for a, b in zip(u, v)]
        square = graph.dot(v, v)
        frame.append([entry * (1 / square.apply("sqrt")) for entry in v])
        logs.append(square.apply("log") * 0.5)
    return [*chain(*frame), *(a + b for a, b in zip(sums, logs)), (logs[0] - logs[-1]).at_least(sums[-1])]


def _laid_out(
    given: Ingredients, step: _Map, slope: _Map, kick: _Map, finish: _Map, margin: Node, floor: Node
) -> FlowProgram:
    n, n_noises, values = len(step.inputs), len(given.dynamics.diffusion), [given.h, *given.values, *given.constants]
    modes = 1 + max((mode for _, mode in given.gaussians), default=0)
    if given.method.has_areas:
        modes = given.method.modes + areas.n_slots(n_noises)

    def array(which: int) -> range:
        return range(flows.FIRST_ARRAY + which * n, flows.FIRST_ARRAY + (which + 1) * n)

    first_value = array(flows.ARRAYS).start
    first_gaussian = first_value + len(values)
    first_steady = first_gaussian + n_noises * modes
    stored = {given.time: flows.TIME, given.share: flows.SHARE} | {
        node: k for k, node in enumerate(values, first_value)
    }
    stored |= {node: first_gaussian + j * modes + m for (j, m), node in given.gaussians.items()}
    layout = {
        "step": (step, flows.START, flows.END, {flows.MARGIN: margin}),
        "slope": (slope, flows.POINT, flows.RESULT, {flows.FLOOR: floor}),
        "kick": (kick, flows.POINT, flows.RESULT, {}),
        "finish": (finish, flows.END, flows.START, {}),
    }
    outputs = {name: dict(zip(array(target), own.outputs)) | more for name, (own, _, target, more) in layout.items()}
    steady = {
        node: k for k, node in enumerate(_steady([*chain(*map(dict.values, outputs.values()))], values), first_steady)
    }
    functions = {"prepare": Assignments({k: node for node, k in steady.items()}, stored)}
    for name, (own, source, _, _) in layout.items():
        functions[name] = Assignments(outputs[name], stored | steady | dict(zip(own.inputs, array(source))))
    nodes = {name: needed(each.outputs.values(), each.stored.__contains__) for name, each in functions.items()}
    if sum(map(len, nodes.values())) > MOST_OPERATIONS:
        raise _too_large()
    times = {name: _nanoseconds([node for node in nodes[name] if node not in steady]) for name in layout}
    cost = times["step"] + times["finish"] + float(costs.gaussians(n_noises, modes))
    substep_cost = flows.STAGES * (times["slope"] + cost_table.SHORT_FACTOR * (1 + n))
    return FlowProgram(functions, n, len(values), modes, first_steady + len(steady), cost, substep_cost)


def _steady(outputs: Vector, values: Vector) -> Vector:
    """Return the nodes that depend on the `values` alone, and that are results or are read by nodes which do not."""
    fixed, wanted = set(values), list(outputs)
    for node in needed(outputs):
        if node.op != "input" and fixed.issuperset(node.operands):
            fixed.add(node)
        else:
            wanted += node.operands
    return [node for node in dict.fromkeys(wanted) if node in fixed and node.operands]


def _nanoseconds(nodes: Sequence[Node]) -> float:
    each = (
        0.5 * bool(node.operands) if node.op in _PLAIN else _PRODUCTS.get(node.op, _LIBM_PRODUCTS) for node in nodes
    )
    return cost_table.SHORT_FACTOR + cost_table.KERNEL_MULTIPLY_ADD * sum(each)


def _too_large() -> Swollen:
    return Swollen(
        f"a step of this equation has more than the limit of {MOST_OPERATIONS:,} operations; give a lower order or "
        "count, or write sums that many entries share in the same way in each"
    )
