"""The array type and the batched linear algebra that the solvers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def solve_ridged(matrices: Array, right: Array, ridge: float = 1e-13) -> Array:
    """Solve a stack of positive semi-definite systems, (..., k, k) by (..., k, m).

    The ridge is relative to each diagonal entry, so that it ignores units and a singular member of the
    stack does not stop the others.
    """
    ridged = matrices.copy()
    diagonal = np.einsum("...ii->...i", ridged)
    diagonal *= 1 + ridge
    diagonal += 1e-200
    return np.linalg.solve(ridged, right)
