"""Writing the step of an `SDE` as a Numba module that needs no magnusgen."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from .. import atomic
from ..codegen import replacing, schemes
from ..codegen.emit import module_name
from ..codegen.graph import Node, needed
from ..codegen.parts import flows
from ..codegen.polynomials import written_weights
from ..codegen.rendering import render
from ..runtime.noise import areas
from ..symbolic import names
from . import methods
from .brackets import brackets_of
from .formulas import TRUSTED_BEND, Ingredients
from .product import NEGLIGIBLE, Martingale
from .runge_kutta import CASH_KARP, CLASSICAL, ERROR, KUTTA
from .series import FIFTH_ORDER_FROM, is_ranked
from .statement import StatedSDE

LONGEST_PART = 60  # characters of an expression, past which it gets a name
MOST_SHOWN_LINES = 60  # of the brackets, in the module's docstring
# Each operation as Python writes it, how tightly it binds, and how tightly each of its operands must.
_FORMS = {
    "add": ("{} + {}", 1, (1, 2)), "sub": ("{} - {}", 1, (1, 2)), "mul": ("{} * {}", 2, (2, 2)),
    "div": ("{} / {}", 2, (2, 3)), "below": ("{2} if {0} < {1} else {3}", 0, (1, 1, 1, 1)),
    "abs": ("abs({})", 3, (0,)), "ceil": ("np.ceil({})", 3, (0,)), "pow": ("np.power({}, {})", 3, (0, 0)),
}  # fmt: skip


def emit(
    sde: StatedSDE, order: int, shown: tuple[Callable[[], str], Callable[[], str]], folder: Path, name: str | None,
    force: bool,
) -> list[Path]:  # fmt: skip
    """Write NAME.py and NAME.tex. `shown` gives the brackets as text and as LaTeX."""
    name = module_name(name, order, sde.n_noises)
    module, formulas = folder / f"{name}.py", folder / f"{name}.tex"
    replacing.check([module, formulas], force)
    made_for = f"the nonlinear equation {hashlib.sha256(repr(sde.dynamics).encode()).hexdigest()[:8]}"
    before, lines = replacing.was_made_for(module), shown[0]().splitlines()
    text = render(
        "nonlinear.py.j2", name=name, order=order, made_for=made_for, signs=sde.dynamics.signs,
        state=[names.literal(x.name) for x in sde.state], parameters=list(map(names.literal, sde.parameters)),
        brackets=[line.replace("\\", "\\\\") for line in lines[:MOST_SHOWN_LINES]],
        is_cut=len(lines) > MOST_SHOWN_LINES, is_correlated=sde.correlation is not None, **_step(sde, order),
    )  # fmt: skip
    document = render("nonlinear.tex.j2", order=order, latex=shown[1]())
    folder.mkdir(parents=True, exist_ok=True)
    atomic.write_text(module, text)
    atomic.write_text(formulas, document)
    if before not in (None, made_for):
        warnings.warn(f"replaced {module}, which was made for {before}. To keep both, give each a name", stacklevel=3)
    return [module, formulas]


def _step(sde: StatedSDE, order: int) -> dict[str, object]:
    """Return what the template needs of the series, or of the product where the brackets are singular."""
    dynamics = sde.dynamics
    method = (
        methods.series(dynamics, order, is_mean=False)[0] if dynamics.is_smooth else methods.product(dynamics, False)
    )
    given = Ingredients(dynamics, method)
    places = {given.h: "h", given.time: "t", given.share: "s"}
    places |= {
        node: f"{name}[{k}]"
        for name, nodes in (("x", given.point), ("params", given.values))
        for k, node in enumerate(nodes)
    }
    found: dict[str, object] = {"weights": None, "n_noises": sde.n_noises}
    if dynamics.is_smooth:
        members, value, floor = (
            brackets_of(dynamics).up_to(order),
            given.at(given.point, given.share),
            given.graph.node(0),
        )
        w, rows = given.inputs("weight", len(members)), range(sde.dim)
        field = [given.graph.sum(c * value(v[i]) for c, v in zip(w, members.values()) if i in v) for i in rows]
        places |= {node: f"w[{k}]" for k, node in enumerate(w)}
        step = schemes.step_of(
            list(members), sde.n_noises, method.modes, method.has_areas, is_ranked(method, sde.n_noises)
        )
        letters = [word[0][0] - 1 for word in members if len(word) == 1][1:]
        found |= {"weights": written_weights(step, "python"), "powers": list(step.tree.powers), "letters": letters}
        found |= {
            "modes": min(method.modes, step.modes),
            "tableau": CASH_KARP if order >= FIFTH_ORDER_FROM else CLASSICAL,
        }
    else:
        noise = Martingale(given, dynamics.walls("proportional"))
        field, kicked = noise.drift(given.h)(given.point, given.share), noise.kicked(given.point)
        floor = noise.roughness(given.point, given.share)
        places |= {node: f"xi[{j}, {m}]" for (j, m), node in given.gaussians.items()}
        n_gaussians = method.modes + method.has_areas * areas.n_slots(sde.n_noises)
        found |= {"kick": _lines(_stores(kicked), places), "n_gaussians": n_gaussians, "tableau": KUTTA}
    limits = {"bend": TRUSTED_BEND, "tol": flows.SUBSTEP_TOL, "negligible": NEGLIGIBLE, "most": flows.MOST_SUBSTEPS}
    lines = _lines([*_stores(field), ("return", floor)], places)
    return found | {"field": lines, "limits": limits, "substep": CASH_KARP._replace(bend=ERROR.tolist())}


def _stores(nodes: Sequence[Node]) -> list[tuple[str, Node]]:
    return [(f"out[{i}] =", node) for i, node in enumerate(nodes)]


def _lines(statements: Sequence[tuple[str, Node]], places: Mapping[Node, str]) -> list[str]:
    """Return Python's lines for statements that end in these nodes. A part gets a name if it is shared or long."""
    nodes = needed(node for _, node in statements)
    reads = Counter([*(node for _, node in statements), *(operand for node in nodes for operand in node.operands)])
    lines, texts = list[str](), dict[Node, tuple[str, int]]()
    for node in nodes:
        if not node.operands:
            number = repr(node.value).replace("inf", "np.inf").replace("nan", "np.nan")
            texts[node] = places.get(node, number), 3
            continue
        call = f"math.{node.op}({', '.join(['{}'] * len(node.operands))})"
        form, binds, needs = _FORMS.get(node.op, (call, 3, (0, 0)))
        text = form.format(
            *(own if b >= need else f"({own})" for (own, b), need in zip(map(texts.__getitem__, node.operands), needs))
        )
        texts[node] = text.replace("-1.0 * ", "-").replace("+ -", "- "), binds
        if reads[node] > 1 or len(text) > LONGEST_PART:
            lines.append(f"v{len(lines)} = {texts[node][0]}")
            texts[node] = f"v{len(lines) - 1}", 3
    return lines + [f"{start} {texts[node][0]}" for start, node in statements]
