"""The arithmetic of every kernel, written once, for one path.

These files are read as source and never imported. Each is a small subset of Python: assignments, `if`, `for` over
`range` or `each`, calls, and the primitives of `runtime.lanes`. The Numba printer copies the text, and the CUDA
printer translates it. A name is first assigned in a block that encloses all its uses, as C requires.
"""
