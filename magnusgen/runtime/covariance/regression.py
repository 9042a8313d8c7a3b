"""Regressing a quantity on functions of the path whose means are known exactly: its entries and their products."""

from typing import NamedTuple

import numpy as np

MOST_CANDIDATES = 512  # entries, and as many products
MOST_CONTROLS, PATHS_PER_CONTROL = 64, 16
MOST_JUDGED = 64  # numbers of f by which controls are chosen
CHANCE = 20  # over the number of paths: the share of a variance that some control explains by luck


class Controls(NamedTuple):
    """Control k is the real part of phases[k] z[left[k]] conj(z[right[k]]), less its mean.

    z holds some of a path's saved entries, less their means, and last the number 1.
    """

    entries: np.ndarray  # their places among all entries at all saved times
    centres: np.ndarray
    left: np.ndarray
    right: np.ndarray
    phases: np.ndarray
    means: np.ndarray

    @classmethod
    def candidates(cls, mean: np.ndarray, covariance: np.ndarray | None) -> "Controls":
        """Return the entries after the first time, and products within a column at one time. The latest come first.

        `mean` has the shape (times, d, columns), and `covariance` (times, d, d, columns).
        """
        places = np.arange(mean.size).reshape(mean.shape)[:0:-1]
        left = _thinned(places.ravel())
        right, means = np.full(len(left), mean.size), np.zeros(len(left))
        if covariance is not None:
            i, j = np.tril_indices(mean.shape[1])
            products = (_thinned(each.ravel()) for each in (places[:, i], places[:, j], covariance[:0:-1, i, j]))
            left, right, means = map(np.concatenate, zip((left, right, means), products))
        phases = np.repeat([1, -1j] if np.iscomplexobj(mean) else [1], len(left))
        left, right, means = (np.resize(each, len(phases)) for each in (left, right, means))
        return cls(np.arange(mean.size), mean.ravel(), left, right, phases, (phases * means).real).only(slice(None))

    @property
    def is_entry(self) -> np.ndarray:
        return self.right == len(self.entries)

    def only(self, chosen: np.ndarray | slice) -> "Controls":
        left, right = self.left[chosen], self.right[chosen]
        used = np.setdiff1d(np.union1d(left, right), len(self.entries))
        places = used.searchsorted(left), used.searchsorted(right)
        return Controls(self.entries[used], self.centres[used], *places, self.phases[chosen], self.means[chosen])

    def __call__(self, xs: np.ndarray) -> np.ndarray:
        """Return the controls of a chunk of paths, with the shape (controls, paths)."""
        z, flat = np.empty((len(self.entries) + 1, len(xs)), self.centres.dtype), xs.reshape(len(xs), -1)
        for row, entry, centre in zip(z, self.entries.tolist(), self.centres):
            np.subtract(flat[:, entry], centre, out=row)
        z[-1], found = 1, z[self.left]
        if not self.is_entry.all():
            found *= z[self.right].conj()
        if np.iscomplexobj(found):
            found = (found * self.phases[:, None]).real
        return found - self.means[:, None] if self.means.any() else found


def _thinned(values: np.ndarray) -> np.ndarray:
    """Keep the first half of the allowance, and spread the other half over the rest."""
    if len(values) <= MOST_CANDIDATES:
        return values
    half = MOST_CANDIDATES // 2
    return np.append(values[:half], values[np.linspace(half, len(values) - 1, half).astype(int)])


def regress(controls: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the controls that explain `numbers`, and their coefficients, as (controls, numbers).

    `controls` has a column and `numbers` a row for each path. Controls are added one by one, each time the one that
    explains most of what is left, until that could be luck.
    """
    n_paths, chosen = len(numbers), list[int]()
    centred, numbers = controls - controls.mean(axis=1, keepdims=True), numbers - numbers.mean(axis=0)
    scales = _scales(centred)
    rest, left = centred / scales[:, None], numbers.T[:: -(-numbers.shape[1] // MOST_JUDGED)]
    left = left / _scales(left)[:, None]
    gram, overlaps, remaining = rest @ rest.T, rest @ left.T, float(np.vdot(left, left))
    while len(chosen) < min(MOST_CONTROLS, n_paths // PATHS_PER_CONTROL, len(gram)):
        lengths = gram.diagonal().copy()  # what the chosen controls leave of each
        gains = np.where(lengths > 1e-10, (overlaps**2).sum(axis=1) / np.maximum(lengths, 1e-10), 0)
        if not gains[best := int(gains.argmax())] > max(CHANCE / n_paths * remaining, 1e-13):
            break
        chosen.append(best)
        shares, remaining = gram[:, best] / lengths[best], remaining - gains[best]
        gram, overlaps = gram - np.outer(shares, gram[best]), overlaps - np.outer(shares, overlaps[best])
    coefficients = np.linalg.lstsq(rest[chosen].T, numbers)[0] / scales[chosen, None]
    return np.array(chosen, int), coefficients


def _scales(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1)
    return np.where(norms > 0, norms, 1)
