"""`magnusgen.jax.solve`, a solve that JAX can differentiate. It needs the extra `jax`."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .runtime.base import checks
from .runtime.base.limits import MAX_PATHS
from .runtime.equations.inputs import RngLike, TimesLike
from .runtime.noise.brownian import key_from
from .runtime.reverse.matrices import MatrixCall

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError('magnusgen.jax needs JAX; install it with pip install "magnusgen[jax]"') from error

__all__ = ["solve"]

Inputs = tuple[jax.Array, jax.Array, jax.Array]  # the drift, the diffusion and x0, of one dtype


def solve(
    drift: ArrayLike, diffusion: ArrayLike, x0: ArrayLike, ts: TimesLike, *, n_paths: int, rng: RngLike, dt: float,
    calculus: str = "ito",
) -> jax.Array:  # fmt: skip
    """Solve dX = B X dt + Σ A_j X dW_j by the series, under `jax.grad` and `jax.jit` in the first three arguments.

    The steps run on this machine's CPU in double precision, and the gradient is their exact derivative. The other
    arguments must be concrete, so a function under `jax.jit` keeps the noise that it was traced with.

    Args:
        drift: B, of shape (d, d), or (len(ts) − 1, d, d) with a value for each interval of `ts`.
        diffusion: the A_j, of shape (q, d, d), or (len(ts) − 1, q, d, d).
        x0: the start, of shape (d,) or (d, m).
        ts: the times at which the paths are kept.
        n_paths: the number of paths.
        rng: None, an integer or a NumPy Generator.
        dt: the longest step.
        calculus: "ito" or "stratonovich".

    Returns:
        xs, of shape (n_paths, len(ts), *x0.shape), in the common type of the three arrays.

    Example:
        >>> import jax, magnusgen.jax
        >>> def end(b):
        ...     return magnusgen.jax.solve(b, [[[0.0]]], [2.0], [0, 3], n_paths=1, rng=1, dt=1)[0, -1, 0]
        >>> round(jax.grad(end)(jax.numpy.zeros((1, 1))).item(), 3)
        6.0
    """
    named = {"drift": drift, "diffusion": diffusion, "x0": x0}
    arrays = [_array(name, value) for name, value in named.items()]
    n_paths = checks.integer("n_paths", n_paths, 1, MAX_PATHS)
    call = MatrixCall(_times(ts), n_paths, key_from(rng), checks.positive("dt", dt), calculus)
    _check_shapes(len(call.ts) - 1, *(array.shape for array in arrays))
    call.study(*(np.zeros(array.shape) for array in arrays)).check_output()  # It raises here, and not in a callback.
    dtype = jnp.result_type(*arrays, jnp.float32, float)
    return _solve(call, *(array.astype(dtype) for array in arrays))


def _array(name: str, value: ArrayLike) -> jax.Array:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value if is_traced or isinstance(value, jax.Array) else checks.array(name, value))


def _times(ts: TimesLike) -> np.ndarray:
    if isinstance(ts, jax.core.Tracer):
        raise TypeError("ts must be concrete under jax.jit and jax.grad; make it with NumPy, and not with jax.numpy")
    return checks.times("ts", ts)


def _check_shapes(n_intervals: int, drift: tuple[int, ...], diffusion: tuple[int, ...], x0: tuple[int, ...]) -> None:
    if len(x0) not in (1, 2):
        raise ValueError(f"x0 must have shape (d,) or (d, m), got shape {x0}")
    d, n = x0[0], n_intervals
    if drift not in ((d, d), (n, d, d)):
        raise ValueError(f"drift must have shape ({d}, {d}) or ({n}, {d}, {d}) for this x0 and ts, got shape {drift}")
    if len(diffusion) < 3 or diffusion[-2:] != (d, d) or diffusion[:-3] not in ((), (n,)):
        raise ValueError(
            f"diffusion must have shape (q, {d}, {d}) or ({n}, q, {d}, {d}) for this x0 and ts, got shape {diffusion}"
        )


def _forward(call: MatrixCall, *inputs: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    xs = jax.ShapeDtypeStruct((call.n_paths, len(call.ts), *inputs[2].shape), inputs[2].dtype)

    def on_host(*arrays: jax.Array) -> np.ndarray:
        return call.solve(*map(np.asarray, arrays)).astype(xs.dtype)

    return jax.pure_callback(on_host, xs, *inputs, vmap_method="sequential"), inputs


def _backward(call: MatrixCall, inputs: Inputs, cotangent: jax.Array) -> Inputs:
    def on_host(*arrays: jax.Array) -> tuple[np.ndarray, ...]:
        return tuple(found.astype(cotangent.dtype) for found in call.pull_back(*map(np.asarray, arrays)))

    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs)
    return jax.pure_callback(on_host, shapes, *inputs, cotangent, vmap_method="sequential")


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve(call: MatrixCall, drift: jax.Array, diffusion: jax.Array, x0: jax.Array) -> jax.Array:
    return _forward(call, drift, diffusion, x0)[0]


_solve.defvjp(_forward, _backward)
