"""A small constant matrix as a short chain of multiply-adds."""

import itertools
from collections import Counter

import numpy as np

from .._types import Array


def factored(matrix: Array) -> tuple[list[tuple[int, int, float]], Array]:
    """Return steps that each append ``x[i] + ratio * x[j]`` to ``x``, and the matrix then left.

    Each step is the sum of two terms that most rows share.
    """
    rest = np.array(matrix)
    steps: list[tuple[int, int, float]] = []
    while True:
        pairs: Counter[tuple[int, int, float]] = Counter(
            (int(i), int(j), round(row[j] / row[i], 12))
            for row in rest
            for i, j in itertools.combinations(np.flatnonzero(row), 2)
        )
        best = max(pairs, key=lambda pair: (pairs[pair], abs(pair[2]) == 1), default=None)
        if best is None or pairs[best] < 2:
            return steps, rest
        i, j, rounded = best
        shared = (rest[:, i] != 0) & np.isclose(rest[:, j], rounded * rest[:, i], atol=0)
        steps.append((i, j, float((rest[shared, j] / rest[shared, i])[0])))
        rest = np.column_stack([rest, rest[:, i] * shared])
        rest[shared, i] = rest[shared, j] = 0
