"""The range of a problem's conductivities, and its perfect insulators."""

import numpy as np
from dolfinx import fem

from ..._collective import global_any
from ..._types import Array
from .boundary_facets import BoundaryFacets
from .conductivity import Conductivity

#: The ratio of coefficients above which preconditioners and averages take care of a jump.
CONTRAST = 10.0

#: Up to the first contrast a plain solve is accurate, and up to the second it is tried and checked.
#: Beyond that the islands of good conductors are deflated.
MODERATE_CONTRAST, EXTREME_CONTRAST = 2e3, 2e8

#: Above this contrast, a formulation that cannot be deflated may lose its small currents.
UNDEFLATED_CONTRAST = 1e7

#: Stands in for a conductivity of zero, as a part of the weakest material over the contrast.
_NOTHING = 1e-24

#: What is less than this many times the stand-in's currents is due to them, and is zero.
LEAKAGE = 1e6


class RegularisedConductivity:
    """The conductivity with no zeros, and its range, which counts contacts and joints too.

    A perfect insulator is the limit of ever poorer conductors, so it gets a conductivity too
    small to show in any digit.

    Attributes:
        conductivity: The tensors, with that stand-in.
        insulators: Whether each cell is a perfect insulator.
        strongest: The greatest strength of a material or a contact.
        negligible: A strength between the stand-in's and all real ones.
        contrast: The greatest strength over the least, the stand-in included.
    """

    def __init__(self, boundary: BoundaryFacets, conductivity: Conductivity) -> None:
        self._boundary = boundary
        comm, sizes = boundary.grid.comm, np.einsum("cii->c", conductivity.cells)
        self.insulators = sizes == 0
        if not global_any(comm, sizes):
            raise ValueError("the coefficient is not positive definite: it is zero everywhere")
        contacts = boundary.contact_strengths[boundary.resistance > 0]
        strengths = np.concatenate([sizes[~self.insulators], contacts, boundary.joints.strengths])
        weakest = comm.allreduce(float(strengths.min(initial=np.inf)), op=min)
        self.strongest = comm.allreduce(float(strengths.max(initial=0)), op=max)
        self.contrast, self.negligible = self.strongest / weakest, 0.0
        self.conductivity = conductivity
        self.has_insulators = global_any(comm, self.insulators)
        if self.has_insulators:
            stand_in = _NOTHING * weakest / self.contrast
            self.conductivity = conductivity.filled(self.insulators, stand_in)
            self.contrast, self.negligible = self.strongest / stand_in, stand_in / _NOTHING**0.5

    def check(self, sources: Array, inflow: Array) -> None:
        """Refuse a current into a perfect insulator, given those into each cell and each side."""
        if not self.has_insulators:
            return
        grid = self._boundary.grid
        fed = sources != 0
        fed[self._boundary.cell[inflow != 0]] = True
        if where := grid.first_cell(fed & self.insulators):
            raise ValueError(
                f"a source or a Flux feeds a current into the cell at {where}, "
                "whose conductivity is zero"
            )

    def without_leakage(self, flux: fem.Function) -> fem.Function:
        """Return the flux, or a copy with zeros where only the insulators' stand-in conducts."""
        if self.has_insulators:
            name, flux = flux.name, flux.copy()
            flux.name = name
            grid, dofmap = self._boundary.grid, flux.function_space.dofmap
            values = flux.x.array.reshape(-1, dofmap.bs)
            leaks = values[dofmap.list[np.flatnonzero(self.insulators[: grid.num_cells])]]
            largest = grid.comm.allreduce(np.abs(leaks).max(initial=0), op=max)
            values[np.abs(values) <= LEAKAGE * largest] = 0
        return flux
