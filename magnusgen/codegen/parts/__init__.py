"""The arithmetic of every kernel, written once, for one path.

These files are read as source and never imported. Each is a small subset of Python: assignments, `if`, `for` over
`range` or `each`, calls, and the primitives of `runtime.lanes`. The Numba printer copies the text, and the CUDA
printer translates it. A name is first assigned in a block that encloses all its uses, as C requires.

On a GPU a team of threads may share a path. All of them run every statement but the body of `each`, which they split,
so a `sync` stands between one member's write to a common array and another's use of it. Arrays from `shared` and the
scratch in `matrix_work` are common; those from `local` and the scratch in `work` are each thread's own.
"""
