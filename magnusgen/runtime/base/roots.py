"""The one square root of a covariance that does not depend on the eigenvectors that LAPACK happens to return."""

import numpy as np


def canonical_root(root: np.ndarray) -> np.ndarray:
    """Return real rows, in the shape (..., rank, entries) of `root`, that depend only on the covariance rootᵀ root.

    Row k is what the field shows along the kth of some fixed directions, beyond what it shows along the earlier ones:
    Cholesky's factor in a basis that no symmetry of a problem singles out. The rows tend to fall in size, so a rounding
    in the small ones never reaches the large ones.
    """
    # The numbers of RandomState, unlike those of a Generator, are the same in every release of NumPy.
    directions = np.random.RandomState(0).standard_normal(root.shape[-2:])
    rotation, triangle = np.linalg.qr(root @ directions.T)
    signs = np.where(np.einsum("...ii->...i", triangle) < 0, -1.0, 1.0)
    return (rotation * signs[..., None, :]).mT @ root
