"""The kernel that reduces a chunk of paths for `estimate`. It runs on the host."""

from ...runtime.jit.lanes import Doubles, kernel, pointer


@kernel
def moments(values: Doubles, means: Doubles, squares: Doubles) -> None:
    """Each column's mean, and its sum of squares about that. Measuring from the first row makes a constant exact."""
    width = means.size
    n = values.size // width
    x = pointer(values)
    mean = pointer(means)
    square = pointer(squares)
    for e in range(width):
        mean[e] = 0.0
        square[e] = 0.0
    for i in range(n):
        for e in range(width):
            mean[e] = mean[e] + (x[i * width + e] - x[e])
    for e in range(width):
        mean[e] = x[e] + mean[e] / n
    for i in range(n):
        for e in range(width):
            gap = x[i * width + e] - mean[e]
            square[e] = square[e] + gap * gap
