"""What H and V are, and the conversion of users' input."""

from .base import Entries, Operator
from .bases import Basis, IdentityBasis, MatrixBasis
from .convert import as_operator, as_state, is_qutip
from .dense import Dense, Diagonal, split_diagonal
from .kinetic import kinetic_finite_difference, kinetic_fourier
from .sparse import Banded, Sparse
from .structured import Fourier, KroneckerSum, MatrixFree, Sum, split_fast

__all__ = [
    "Banded",
    "Basis",
    "Dense",
    "Diagonal",
    "Entries",
    "Fourier",
    "IdentityBasis",
    "KroneckerSum",
    "MatrixBasis",
    "MatrixFree",
    "Operator",
    "Sparse",
    "Sum",
    "as_operator",
    "as_state",
    "is_qutip",
    "kinetic_finite_difference",
    "kinetic_fourier",
    "split_diagonal",
    "split_fast",
]
