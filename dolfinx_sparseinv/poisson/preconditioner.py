"""The default preconditioner of the cell and face formulations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._types import Array, Options
from ..linalg.matrices import Keeper, from_rows
from ..linalg.solver import MULTIGRID
from .formulation import Formulation
from .linear import LinearSystem, vertex_nodes

_PREFIX = "aux_"

#: The options that select it.
AUXILIARY_SPACE: Options = {
    "pc_type": "python",
    **{_PREFIX + name: value for name, value in MULTIGRID.items()},
}


def wants_default(ksp: PETSc.KSP) -> bool:
    """Whether no other preconditioner has been chosen."""
    return ksp.getPC().getType() == "python" and ksp.getPC().getPythonContext() is None


def attach(
    ksp: PETSc.KSP,
    formulation: Formulation,
    diagonal: Array,
    stiffness: Array,
    vertices_of: Callable[[Array], Array],
) -> None:
    """Precondition with the nodal formulation of the same problem.

    Args:
        ksp: Whose PC is to be set.
        formulation: Its unknowns are potentials at the centres of entities, then electrodes.
        diagonal: Of its system.
        stiffness: That of the hat functions in each cell.
        vertices_of: Picks, from a table of each cell's vertices, those of each owned entity.
    """
    surfaces, keep = formulation.surfaces, formulation.keep
    nodes = vertex_nodes(surfaces)
    nodal = LinearSystem(surfaces, nodes, stiffness, formulation.bodies.grounded, keep)
    columns = vertices_of(nodal.unknown[nodes.of_cells])
    electrodes = nodal.electrode_unknowns[: surfaces.num_electrodes_here(), None]
    columns = np.vstack([columns, np.repeat(electrodes, columns.shape[1], axis=1)])
    transfer = keep(from_rows(nodal.comm, nodal.num_unknowns, columns, 1 / columns.shape[1]))
    prefix = (ksp.getOptionsPrefix() or "") + _PREFIX
    ksp.getPC().setPythonContext(keep(AuxiliarySpace(diagonal, transfer, nodal.matrix, prefix)))


class AuxiliarySpace:
    """The context of a PC: Jacobi, plus multigrid on a nodal Laplacian.

    Args:
        diagonal: Of the system.
        transfer: From nodal values to the system's unknowns.
        nodal: The nodal Laplacian.
        prefix: Of the options of the multigrid PC.
    """

    def __init__(self, diagonal: Array, transfer: PETSc.Mat, nodal: PETSc.Mat, prefix: str) -> None:
        self._keep = keep = Keeper()
        self._transfer = transfer
        self._coarse_residual, self._jacobi = map(keep, transfer.createVecs())
        self._correction = keep(self._coarse_residual.duplicate())
        self._jacobi.array[:] = 1 / diagonal
        self._multigrid = keep(PETSc.PC().create(nodal.comm))
        self._multigrid.setOptionsPrefix(prefix)
        self._multigrid.setOperators(nodal)

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the multigrid hierarchy."""
        self._multigrid.setFromOptions()
        self._multigrid.setUp()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Add the two corrections."""
        self._transfer.multTranspose(residual, self._coarse_residual)
        self._multigrid.apply(self._coarse_residual, self._correction)
        result.pointwiseMult(self._jacobi, residual)
        self._transfer.multAdd(self._correction, result, result)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it for ``-ksp_view``."""
        viewer.printfASCII("Jacobi, plus this on the nodal Laplacian:\n")
        self._multigrid.view(viewer)

    def destroy(self, *pc: Any) -> None:
        """Free what it made."""
        self._keep.destroy()
