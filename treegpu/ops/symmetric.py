"""Very many small positive definite systems, solved side by side.

LAPACK-style batches pay a call per matrix. Here the matrices' entries lie along the first axis and
the batch along the others, so that each step of the elimination is one wide elementwise op.
"""

import torch
from torch import Tensor

_TINY_PIVOT = 1e-9


def pack(matrix: Tensor, vector: Tensor) -> Tensor:
    """Pack ``(K, K, ...)`` and ``(K, ...)`` as ``(K (K + 3) / 2, ...)``.

    Row ``k`` is stored as the matrix's entries from the diagonal on, then the vector's entry.
    """
    return torch.cat([p for k in range(len(vector)) for p in (matrix[k, k:], vector[k : k + 1])])


def rows_of(packed: Tensor, size: int) -> list[Tensor]:
    """Views of the ``size`` rows of a packed system."""
    lengths = range(size + 1, 1, -1)
    return [packed.narrow(0, sum(lengths[:k]), length) for k, length in enumerate(lengths)]


def eliminate_(rows: list[Tensor]) -> list[Tensor]:
    """Gaussian elimination in place. Returns each row's tail divided by its pivot."""
    ratios = []
    for k, row in enumerate(rows):
        ratio = row[1:] / row[0].clamp_(min=_TINY_PIVOT)
        for step, later in enumerate(rows[k + 1 :]):
            later.addcmul_(row[step + 1 :], ratio[step], value=-1)
        ratios.append(ratio)
    return ratios


def distance_and_log_det_(packed: Tensor, size: int) -> Tensor:
    """``r' inv(A) r + ln det A`` of packed systems, which are overwritten."""
    rows = rows_of(packed, size)
    ratios = eliminate_(rows)
    total = rows[0][-1] * ratios[0][-1]
    for row, ratio in zip(rows[1:], ratios[1:], strict=True):
        total.addcmul_(row[-1], ratio[-1])
    # Four pivots share one logarithm; more could underflow in float32.
    for first in range(0, size, 4):
        product = rows[first][0]
        for row in rows[first + 1 : first + 4]:
            product = product * row[0]
        total += product.log()
    return total


def solve(rows: list[Tensor], ratios: list[Tensor], vector: Tensor) -> Tensor:
    """``inv(A) vector`` for a ``(K, ...)`` vector, given the outcome of :func:`eliminate_`."""
    size = len(rows)
    solution = vector.clone()
    for k in range(size - 1):
        solution[k + 1 :].addcmul_(ratios[k][:-1], solution[k], value=-1)
    for k in reversed(range(size)):
        solution[k].div_(rows[k][0])
        if k < size - 1:
            solution[k].sub_((ratios[k][:-1] * solution[k + 1 :]).sum(0))
    return solution
