"""A damped system as one of first order, ``x' = A x``, and the inverse of ``A - shift``."""

import numpy as np
from petsc4py import PETSc

from ..._collective import global_sum
from ..._types import Array
from ...linalg.factorised import Factorised
from ...linalg.matrices import PETScStack, diagonal
from ..stepping.auxiliary_current import Branch
from .damped_system import DampedSystem
from .harmonic import Matrix


def _is_a_coil(branch: Branch) -> bool:
    """Return whether it is a plain inductance, whose current follows from the potential."""
    return not (branch.resistance or branch.elastance)


def _weighted_sum(terms: list[tuple[complex, Matrix]], keep: PETScStack) -> list[PETSc.Mat | None]:
    """Return the real and the imaginary part of a sum of matrices; None for one that is zero."""
    sums: list[PETSc.Mat | None] = [None, None]
    for factor, matrix in terms:
        for part, weight in ((matrix.real, factor), (matrix.imaginary, 1j * factor)):
            for index, size in enumerate((weight.real, weight.imag)):
                if part is None or not size:
                    continue
                if (total := sums[index]) is None:
                    sums[index] = total = keep(part.duplicate(copy=True))
                    total.scale(size)
                else:
                    total.axpy(size, part)
    return sums


class Resolvent:
    """Applies ``(A - shift)^-1`` by one factorisation of ``T(shift)``. Methods are collective.

    A state has E, its integral in time, and the currents and charges of the branches. Each entry is
    scaled to about the root of its energy.

    Args:
        system: A wave port counts with its admittance at the shift.
        shift: On the imaginary axis.
        keep: Takes the PETSc objects.

    Attributes:
        size: Of this rank's part of a state.
        scales: Those of E, which comes first in a state. Its integral has them times ``|shift|``.
    """

    def __init__(self, system: DampedSystem, shift: complex, keep: PETScStack) -> None:
        self._system, self._shift, space = system, shift, system.space
        masses = [(1.0, space.mass)] + ([(1.0, system.layer.mass)] if system.layer else [])
        masses += [(y.capacitance, matrix) for _, y, matrix in system.currents if y.capacitance]
        self._masses = masses
        self.scales = np.sqrt(sum(np.abs(w * diagonal(each.real)) for w, each in masses))
        self.size = 2 * len(self.scales)
        # For each branch: its current's number, its dofs, and the places and scales of its states.
        self._branches = []
        for number, (_, admittance, matrix) in enumerate(system.currents):
            dofs = np.flatnonzero(sizes := diagonal(matrix.real))
            for branch in (each for each in admittance.branches if not _is_a_coil(each)):
                states = []
                for weight in (branch.inductance, branch.elastance):
                    used = dofs if weight else dofs[:0]
                    states.append(
                        (slice(self.size, self.size + len(used)), np.sqrt(weight * sizes[used]))
                    )
                    self.size += len(used)
                self._branches.append((number, branch, dofs, states))

        terms = [(1.0, space.stiffness()), (shift**2, space.mass)]
        terms += [(shift * y.at(shift), matrix) for _, y, matrix in system.currents]
        if system.layer:
            terms += [(1.0, system.layer.stiffness), (shift**2, system.layer.mass)]
        real, imaginary = _weighted_sum(terms, keep)
        self._factors = Factorised(real, imaginary, keep)
        self._modal = system.modal_admittances(shift)
        if system.modes:  # by Woodbury's identity
            self._responses = self._factors.solve(system.shapes.T).T
            coupling = global_sum(space.comm, system.shapes @ self._responses.T)
            self._coupling = np.linalg.inv(np.diag(1 / (shift * self._modal)) + coupling)

    def _voltages(self, vectors: Array) -> Array:
        return global_sum(self._system.space.comm, vectors @ self._system.shapes.T)

    def _solve(self, loads: Array) -> Array:
        found = self._factors.solve(loads.T).T
        if self._system.modes:
            found = found - self._voltages(found) @ self._coupling @ self._responses
        return found

    def __call__(self, states: Array) -> Array:
        """Return the product with each row."""
        system, shift, count = self._system, self._shift, len(self.scales)
        e: Array = states[:, :count] / self.scales
        a = states[:, count : 2 * count] / self.scales / abs(shift)
        loads = np.sum([w * each.times(e + shift * a) for w, each in self._masses], axis=0)
        drives = []
        for _, admittance, _ in system.currents:
            stateful = tuple(each for each in admittance.branches if not _is_a_coil(each))
            drives.append(admittance._replace(capacitance=0.0, branches=stateful).at(shift) * a)
        memories = []
        for number, branch, dofs, ((currents, i_scales), (charges, q_scales)) in self._branches:
            voltages, charge = np.zeros((2, len(states), len(dofs)), dtype=complex)
            if branch.inductance:
                voltages -= branch.inductance * states[:, currents] / i_scales
            if branch.elastance:
                charge += states[:, charges] / q_scales
            voltages += branch.elastance / shift * charge
            drives[number] = drives[number].astype(complex, copy=False)
            drives[number][:, dofs] += voltages / branch.impedance(shift)
            memories.append((voltages, charge))
        for (_, _, matrix), drive in zip(system.currents, drives, strict=True):
            loads = loads + matrix.times(drive)
        if system.modes:
            loads = loads + self._voltages(a) * self._modal @ system.shapes

        found, result = -self._solve(loads), np.empty(states.shape, dtype=complex)
        e = shift * found + a
        result[:, :count] = e * self.scales
        result[:, count : 2 * count] = found * self.scales * abs(shift)
        for (_, branch, dofs, places), (voltages, charge) in zip(
            self._branches, memories, strict=True
        ):
            (currents, i_scales), (charges, q_scales) = places
            current = (e[:, dofs] + voltages) / branch.impedance(shift)
            if branch.inductance:
                result[:, currents] = current * i_scales
            if branch.elastance:
                result[:, charges] = (current - charge) / shift * q_scales
        return result
