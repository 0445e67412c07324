"""The lowest bands of a lossless periodic structure, at one wavevector.

That problem is Hermitian, so a search among complex vectors of half the length is several times
quicker than the general one. With ``A = K + s^2 M``, the operator ``A^-1 K A^-1 M`` maps a squared
frequency ``w`` to ``w / (w + s^2)^2``, and so drops the static fields.
"""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...linalg.block_krylov import BlockKrylov
from ...linalg.factorised import Factorised
from ...linalg.matrices import PETScStack, diagonal
from ..model.model import Model
from .damped_system import DampedSystem
from .shift_invert import Window, damped_modes, low_shift

#: Of a Ritz vector's residual. Its square is the error of a frequency.
_TOLERANCE = 1e-7

_MOST_BLOCKS = 300


def lowest_bands(model: Model, system: DampedSystem, count: int, spare: int) -> tuple[Array, Array]:
    """Return ``p`` and the vector of the lowest lossless modes on `BlochDofs`. Collective."""
    space, comm, wanted = system.space, model.grid.comm, count + spare
    K, M, shift = space.stiffness(), space.mass, low_shift(model, system)
    scales = np.sqrt(diagonal(M.real))

    def as_real(columns: Array) -> Array:
        return np.array(columns.T, order="C").view(np.float64) / scales

    with PETScStack() as keep:
        (shifted := keep(K.real.duplicate(copy=True))).axpy(shift**2, M.real)
        inverse = Factorised(shifted, None, keep)

        def apply(columns: Array) -> Array:
            once = inverse.solve(M.times(as_real(columns)).T)
            twice = inverse.solve(K.times(once.T).T) * shift**2
            return np.array(twice.T * scales, order="C").view(np.complex128).T

        shape = min(wanted + 1, 6), len(scales)
        start = np.random.default_rng(comm.rank).standard_normal(shape).view(np.complex128).T
        krylov = BlockKrylov(comm, apply, apply(start))
        for _ in range(_MOST_BLOCKS):
            order = np.argsort(-krylov.values.real)
            is_done = len(order) >= wanted and krylov.errors[order[:wanted]].max() < _TOLERANCE
            if is_done or krylov.is_complete:
                break
            if len(order) > 4 * wanted + 60:
                krylov.restart(order[: 2 * wanted + 10])
            krylov.extend()
        else:
            raise RuntimeError(f"the eigensolver did not converge on {count} bands")
    values = krylov.values.real[order[:wanted]]
    krylov.restart(order[:wanted])
    span = np.vstack([as_real(each.T) for each in (krylov.basis, 1j * krylov.basis)])
    mass, stiffness = (global_sum(comm, span @ each.times(span).T) for each in (M, K))
    basis = np.linalg.inv(np.linalg.cholesky(mass))
    squares, mixtures = np.linalg.eigh(basis @ stiffness @ basis.T)
    # Rounding lets static fields in under a very low shift, and so does a count beyond the mesh.
    implied = np.sort(shift**2 * squares[::2] / (squares[::2] + shift**2) ** 2)[::-1]
    if len(implied) < wanted or not np.all(np.abs(implied - values) < 10 * _TOLERANCE * values):
        return damped_modes(model, system, count, spare, Window(0.0))
    return 1j * np.sqrt(squares), mixtures.T @ basis @ span
