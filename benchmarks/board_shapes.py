"""Three printed boards, in millimetres and gigahertz. It needs only NumPy, so peers can read it.

The floor conducts, the other walls absorb to first order, and ports have 50 ohms.
"""

from typing import NamedTuple

import numpy as np


class Board(NamedTuple):
    """Boxes and rectangles are pairs of corners. A disc is a radius around the origin."""

    box: tuple
    thickness: float
    permittivity: float
    strips: list
    disc: float
    gaps: list
    frequencies: np.ndarray
    converged: float

    def figure(self, S):
        """From the first column of S: where S21 falls through -3 dB, or where S11 is least."""
        if S.shape[1] > 1:
            levels = 20 * np.log10(abs(S[:, 1]))
            k = np.argmax(levels < -3)
            return float(np.interp(-3, levels[[k, k - 1]], self.frequencies[[k, k - 1]]))
        near = abs(S[1:-1, 0]).argmin() + np.arange(3)
        a, b, _ = np.polyfit(self.frequencies[near], abs(S[near, 0]) ** 2, 2)
        return float(-b / (2 * a))


_H, _W = 0.794, 2.413
_ANTENNA = {
    "box": ((-60, -60, 0), (60, 60, 50)),
    "thickness": 1.5,
    "permittivity": 3.38,
    "gaps": [((-6, -1, 0), (-6, 1, 1.5))],
    "frequencies": np.linspace(1.5, 3.5, 401),
}

BOARDS = {
    "filter": Board(
        box=((-5, -10, 0), (25.32, 10, 8)),
        thickness=_H,
        permittivity=2.2,
        strips=[
            ((0, -1.27, _H), (20.32, 1.27, _H)),
            ((5.65, -7, _H), (5.65 + _W, -1.27, _H)),
            ((14.67 - _W, 1.27, _H), (14.67, 7, _H)),
        ],
        disc=0.0,
        gaps=[((5.65, -7, 0), (5.65 + _W, -7, _H)), ((14.67 - _W, 7, 0), (14.67, 7, _H))],
        frequencies=np.linspace(1, 12, 221),
        converged=5.573,
    ),
    "patch": Board(strips=[((-16, -20, 1.5), (16, 20, 1.5))], disc=0, converged=2.451, **_ANTENNA),
    "disc": Board(strips=[], disc=19.0, converged=2.437, **_ANTENNA),
}
