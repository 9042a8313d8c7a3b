"""The heat equation with noise on an L-shaped plate, by linear finite elements from scikit-fem.

du = Δu dt + σ(x) u dW, with u = 0 on the rim, becomes M dX = K X dt + C X dW for the values at the inner nodes.
"""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import magnusgen as mg


def plate(refinements: int) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Return M, K and C, and a bump to start from. Four refinements give 705 unknowns."""
    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())  # the nodes on the rim are fixed, and so are no unknowns
    forms = (
        lambda u, v, _: u * v,
        lambda u, v, _: -dot(grad(u), grad(v)),
        lambda u, v, w: (1 + w.x[0] / 2) * u * v,
    )
    mass, drift, diffusion = (sparse.csr_array(skfem.BilinearForm(f).assemble(basis))[inner][:, inner] for f in forms)
    x, y = basis.doflocs[:, inner]
    return mass, drift, diffusion, np.exp(-20 * ((x + 0.5) ** 2 + (y + 0.5) ** 2))


if __name__ == "__main__":
    mass, drift, diffusion, bump = plate(4)
    sde = mg.LinearSDE(mass=mass, drift=drift, diffusion=diffusion)
    heat = mg.solve(sde, [0, 0.1], x0=bump, n_paths=32, rng=1).xs[:, -1] @ mass.sum(axis=0)
    print(
        f"{len(bump)} unknowns: the heat falls from {(mass @ bump).sum():.4f} to {heat.mean():.4f} ± {heat.std():.4f}"
    )
