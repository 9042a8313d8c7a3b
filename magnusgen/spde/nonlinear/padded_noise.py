"""Drawing the Gaussians of many noises quickly where their number is a multiple of a large power of two.

The generator writes to the rows of many paths at once. Rows of such a length compete for the same few places in the
processor's cache, which makes it several times slower. One more noise moves the rows apart, and changes no Gaussian.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.noise.sources import CHANNELS_OF_A_KEY, Drawn, Joined, Source

CROWDED = 32  # noises, a multiple of which is padded


@dataclass(frozen=True, eq=False)
class PaddedDrawn(Drawn):
    """The same Gaussians as those of `Drawn`, as a view of an array with one more noise."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        return Drawn(self.key, self.n_noises + 1).gaussians(paths, intervals, modes)[:, :-1]


def padded(source: Source) -> Source:
    """Return a source of the same Gaussians, which is padded if that is quicker."""
    if source.n_noises % CROWDED or not 0 < source.n_noises < CHANNELS_OF_A_KEY:
        return source
    if isinstance(source, Joined):
        return replace(source, parent=padded(source.parent))
    return PaddedDrawn(source.key, source.n_noises) if type(source) is Drawn else source
