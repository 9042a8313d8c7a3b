"""The name under which emitted modules, and kernels in a cache folder, find the types of their numbers."""

from .jit.vectors import Pointer, Vector

__all__ = ["Pointer", "Vector"]
