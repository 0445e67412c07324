"""A ring with a coating so thin that the vertices of its curved cells are inverted."""

import itertools

import numpy as np
from meshes import build

SECTORS = 12


def coated_half_ring(partition="scattered-ghosted", thickness=0.01):
    """The mesh, and the ring of each of its cells in their input order."""
    points = np.array(list(itertools.product(range(4), range(SECTORS // 2 + 1))), dtype=float)
    width = SECTORS // 2 + 1
    firsts = [width * i + j for i in range(3) for j in range(width - 1)]
    cells = np.array(
        [np.add(k, half) for k in firsts for half in ((0, 1, width + 1), (0, width, width + 1))]
    )

    def bend(x):
        angles = 2 * np.pi * x[:, 1] / SECTORS
        return np.interp(x[:, :1], range(4), [0.5, 1.0, 1.0 + thickness, 1.5]) * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )

    return build(points, cells, partition, order=2, warp=bend), cells[:, 0] // width
