"""The types of the arguments of the public calls.

Objects of SymPy, SciPy, QuTiP and Dask are described by protocols, so that an annotation imports none of those.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..noise.coloured.processes import ColouredProcess
from .samples import PerPath, Sampled


class ForEstimate(NamedTuple):
    """The argument `gradient` of `estimate`, which alone may name a `Sampled`."""

    gradient: object


class SymPyLike(Protocol):
    """A SymPy symbol, expression or matrix."""

    @property
    def free_symbols(self) -> Collection[object]: ...


class SparseLike(Protocol):
    """A sparse matrix of SciPy or CuPy."""

    def tocsr(self) -> object: ...


class QobjLike(Protocol):
    """A Qobj or a QobjEvo of QuTiP."""

    @property
    def dims(self) -> object: ...


class ClientLike(Protocol):
    """A Client of Dask."""

    def get_executor(self) -> Executor: ...


TimesLike: TypeAlias = ArrayLike
RngLike: TypeAlias = int | np.integer | np.random.Generator | None
PrecisionLike: TypeAlias = DTypeLike | None
ExecutorLike: TypeAlias = Executor | ClientLike | None
StartLike: TypeAlias = ArrayLike | PerPath | None

# A matrix or a vector may be written as nested lists, whose entries are numbers or formulas.
EntryLike: TypeAlias = complex | np.number | SymPyLike
MatrixLike: TypeAlias = ArrayLike | SparseLike | SymPyLike | Sequence[EntryLike] | Sequence[Sequence[EntryLike]]
CoefficientLike: TypeAlias = MatrixLike | Sampled | Callable[[float], MatrixLike] | None  # also of an offset
CoefficientsLike: TypeAlias = CoefficientLike | Sequence[CoefficientLike]  # one, or one for each noise

# A parameter is named by its symbol or by a string. An array of values makes a sweep.
NameLike: TypeAlias = str | SymPyLike
ValueLike: TypeAlias = ArrayLike | PerPath | Sampled | ColouredProcess
ParamsLike: TypeAlias = Mapping[str, ValueLike] | Mapping[SymPyLike, ValueLike] | Mapping[NameLike, ValueLike] | None
GradientLike: TypeAlias = ForEstimate | NameLike | Collection[NameLike] | None

# A sum in QuTiP's form, [H0, [H1, factor]], is a list of operators and of pairs of an operator and a factor.
FactorLike: TypeAlias = EntryLike | ArrayLike | Sampled | Callable[[float], complex]
TermLike: TypeAlias = CoefficientLike | QobjLike
OperatorLike: TypeAlias = TermLike | Sequence[TermLike | Sequence[TermLike | FactorLike]]
OperatorsLike: TypeAlias = OperatorLike | Sequence[OperatorLike]
QuantumStateLike: TypeAlias = ArrayLike | SparseLike | QobjLike | PerPath
RecordLike: TypeAlias = tuple[TimesLike, ArrayLike] | None
ClicksLike: TypeAlias = tuple[ArrayLike, ArrayLike, ArrayLike] | None  # path, channel and time
EfficiencyLike: TypeAlias = ArrayLike | EntryLike | Sequence[EntryLike]
