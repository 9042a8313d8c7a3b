"""A scheme's weights as straight code, which takes the place of the table in the kernel `steps`."""

from ..runtime.jit.program import DerivedStep, Term, Tree

MOST_WRITTEN_TERMS = 900  # past this, straight code takes too long to compile, and a table serves


def fixed_scheme(scheme: DerivedStep) -> tuple[dict[str, int], str]:
    """Return the constants and the source that fix the kernel `steps` to one scheme, or neither if it is too large."""
    weights = scheme.weights
    if n_terms(scheme) > MOST_WRITTEN_TERMS:
        return {}, ""
    sizes = (scheme.channels, scheme.modes, weights.n_outputs, weights.n_registers)
    return dict(zip(("CHANNELS", "MODES", "TERMS", "REGISTERS"), sizes)), _written_out(scheme)


def n_terms(scheme: DerivedStep) -> int:
    return sum(len(terms) for _, terms in scheme.weights.rows)


def labels(tree: Tree) -> list[str]:
    """Return the name of each member. C is the Stratonovich drift, and a prime is one Legendre degree in time."""
    is_single = all(j <= 1 for j, _ in tree.letters)
    names = [("C" if j == 0 else "A" if is_single else f"A{j}") + "'" * k for j, k in tree.letters]
    for left, right in tree.pairs:
        names.append(f"[{names[left]}, {names[right]}]")
    return names


def _written_out(scheme: DerivedStep) -> str:
    weights, starts = scheme.weights, _arrays(scheme)
    names = {register: f"{array}[{register - part.start}]" for array, part in starts.items() for register in part}
    notes = dict(zip(starts["w"], labels(scheme.tree) if scheme.mix is None else []))
    body = []
    for target, terms in weights.rows:
        name = names[target]
        body += [f"# {notes[target]}"] if target in notes else []
        body.append(f"{name} = {_term(terms[0], names) if terms else 0.0}")
        body += [f"{name} = fma({_product(term, names)}, {term[0]!r}, {name})" for term in terms[1:]]
    used = [array for array in starts if any(f" {array}[" in f" {line}".replace("(", " ") for line in body)]
    head = [
        '"""From the Gaussians xi to the weights w, by way of shared parts p, all in z. fma(a, b, c) is a b + c."""',
        *(f"{array} = z + {starts[array].start}" for array in used),
    ]
    lines = ["@inlined", "def weights(z: Any, table: Any, factors: Any, job: Any) -> None:"]
    return "\n".join([*lines, *(f"    {line}" for line in (*head, *body))]) + "\n"


def _arrays(scheme: DerivedStep) -> dict[str, range]:
    """The registers of each noise's Gaussians, of the parts that several terms share, and of the weights."""
    modes, end = scheme.modes, scheme.weights.n_registers
    names = ["xi"] if scheme.channels == 1 else [f"xi{j + 1}" for j in range(scheme.channels)]
    first_weight = end - scheme.weights.n_outputs
    gaussians = {name: range(1 + j * modes, 1 + (j + 1) * modes) for j, name in enumerate(names)}
    return gaussians | {"p": range(1 + scheme.channels * modes, first_weight), "w": range(first_weight, end)}


def _product(term: Term, names: dict[int, str]) -> str:
    return " * ".join(names[register] for register in term[1:] if register) or "z[0]"  # which holds 1


def _term(term: Term, names: dict[int, str]) -> str:
    if term[1:] == (0, 0):
        return repr(term[0])
    return _product(term, names) + f" * {term[0]!r}" * (term[0] != 1)
