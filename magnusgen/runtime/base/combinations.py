"""The pairs of features that are refused. All others work together. `docs/combinations.md` shows this table."""

from collections.abc import Mapping

WITHOUT_PROCESSES = "expand, moments or an equation that reads the state"
SPARSE_MASS = "a large sparse mass"
_OTHER_MASS = "give mass as a dense array, or lump it onto its diagonal"

# Each row holds two features, as errors name them, and what to do in place of combining them.
REFUSED = (
    (SPARSE_MASS, "any call but solve, estimate and moments", _OTHER_MASS),
    (SPARSE_MASS, "a matrix x0", _OTHER_MASS),
    (SPARSE_MASS, 'backend="cuda"', _OTHER_MASS),
    (SPARSE_MASS, "coloured noise", _OTHER_MASS),
    (SPARSE_MASS, "control=True", _OTHER_MASS),
    (SPARSE_MASS, "normalize=True", _OTHER_MASS),
    (SPARSE_MASS, "random coefficients", _OTHER_MASS),
    (SPARSE_MASS, "reverse mode", _OTHER_MASS),
    ("control=True", "nonlinear equations", "leave control out, since the moments of such paths are not known"),
    ("control=True", "normalize=True", "leave control out, since the moments of such paths are not known"),
    ("control=True", "random coefficients", "leave control out, since the moments of such paths are not known"),
    ("control=True", "x0 for each path", "leave control out, since the moments of such paths are not known"),
    ("control=True", "gradient", "leave one out, or take the gradient of a mean or a variance from mg.moments"),
    ("lyapunov", "a nonlinear SPDE", "follow two nearby fields with mg.solve on one Brownian"),
    ("expand", "nonlinear equations", "use mg.solve, and mg.derive to see the brackets"),
    ("SDE", "normalize=True", "leave normalize out, since a nonlinear equation does not scale"),
    ("SDE", "complex or single precision", "leave dtype out, and give real and imaginary parts as states of their own"),
    ("SDE that jumps", "gradient", "smooth the jump, as tanh does sign, or take differences over a sweep"),
    ("SDE that jumps", "lyapunov", "smooth the jump, as tanh does sign"),
    ("moments", "nonlinear equations", "use mg.estimate. Field noise that holds u counts as nonlinear"),
    ("coloured noise", WITHOUT_PROCESSES, "use mg.solve or mg.estimate on a LinearSDE"),
    ("coloured noise", "a record or clicks", "give the trace that they were measured under as a Sampled"),
    ("coloured noise", "an operator other than the Hamiltonian", "give its traces as a Sampled"),
    ("coloured noise", "field noise", "give the white noise as entries of diffusion_offset"),
    ("moments", "random coefficients", "use mg.estimate, which averages over them"),
    ("moments", "x0 for each path", "give one x0, or use mg.estimate"),
    ("a nonlinear SPDE", 'backend="cuda"', "leave backend out; an executor spreads the paths over processors"),
    ("a nonlinear SPDE", "gradient", "sweep the parameter, whose points share their noise, and take differences"),
    ("a nonlinear SPDE", "normalize=True", "leave normalize out, since its solutions do not scale"),
    ("a nonlinear SPDE", "order or scheme", "leave them out, since it has one kind of step"),
    (
        "a nonlinear SPDE",
        "random coefficients",
        "add a field v with the diffusion 1, and write v in place of mg.W(mg.t)",
    ),
    ("expand", "field noise", "use mg.solve. More than 64 additive noises count as field noise"),
    ("field noise", "random coefficients", "give the noise as at most 64 entries of diffusion_offset"),
    ("lyapunov", "field noise", "leave it out, since it changes no exponent"),
    ("lyapunov", "offsets", "leave them out, since they change no exponent"),
    ("normalize=True", "offsets", "leave normalize out, since offsets, sources and boundary values do not scale"),
    ("a gradient in a Sampled", "any call but estimate", "use mg.estimate, or sol.pullback on a solution"),
    ("reverse mode", "nonlinear equations", "name parameters that are numbers in gradient"),
    ("reverse mode", 'backend="cuda"', "use the CPU, or name only numbers in gradient"),
    ("reverse mode", "expand", "use mg.solve"),
    ("reverse mode", "field noise", "name only numbers in gradient"),
    ("reverse mode", "normalize=True", "leave normalize out, or name only numbers in gradient"),
    ("reverse mode", "sparse random coefficients", "give dense matrices, or name only numbers in gradient"),
    ("reverse mode", 'scheme="forced"', 'give scheme="product"'),
    ("gradient", "simulated trajectories", "give a record or clicks, whose likelihood has a gradient"),
)


def check_combination(features: Mapping[str, object], culprit: str = "") -> None:
    """Raise a ValueError if two of the features whose values are true cannot be combined.

    `culprit` is the argument that brought the first of them.
    """
    for first, second, remedy in REFUSED:
        if features.get(first) and features.get(second):
            raise ValueError(f"{first}{f' in {culprit}' * bool(culprit)} cannot be combined with {second}; {remedy}")
