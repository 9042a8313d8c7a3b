"""Balancing a matrix by a diagonal similarity (Osborne, 1960), which undoes a choice of units for each entry."""

import numpy as np

CLEAR_GAIN = 4  # Balancing must make the largest entry so many times smaller.
MOST_SWEEPS = 64


def balancing_scales(sizes: np.ndarray) -> np.ndarray | None:
    """Return powers of two s, of which the largest is 1, that even out the rows and columns of sizes[i, j] s[j] / s[i].

    `sizes` has no negative entry, and entries below 1 count as negligible. The result is None if little is gained.
    """
    if not CLEAR_GAIN < (largest := sizes.max()) < np.inf:
        return None
    sizes, roots = sizes + np.eye(len(sizes)), np.sqrt(sizes)
    if largest <= CLEAR_GAIN * (roots * roots.T).max():  # no similarity changes the product of two opposite entries
        return None
    scales = np.ones(len(sizes))
    for _ in range(MOST_SWEEPS):
        scaled = sizes * scales / scales[:, None]
        changes = (scaled.sum(axis=1) / scaled.sum(axis=0)) ** 0.25  # half of each one's own best, since all move
        scales *= changes
        if abs(changes - 1).max() < 0.05:
            break
    scales = 2.0 ** np.rint(np.log2(scales / scales.max()))
    return scales if CLEAR_GAIN * (sizes * scales / scales[:, None]).max() < largest else None
