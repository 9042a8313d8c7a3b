"""The name under which emitted modules import the primitives of their kernels."""

from .jit.lanes import *  # noqa: F403
