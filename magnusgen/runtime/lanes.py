"""The name under which kernels, and emitted modules of formats 1 and 2, import the primitives of their kernels."""

from .jit.lanes import *  # noqa: F403
