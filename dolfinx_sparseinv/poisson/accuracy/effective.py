"""A lower and an upper tensor around the effective coefficient of a periodic cell."""

import numpy as np

from ..._types import Array
from ...elements.basis import lattice
from ...grid.local import LocalGrid
from ...grid.periodic import PeriodicGrid
from ...grid.plane import bounding_box
from ...linalg.matrices import PETScStack
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..solving.driver import Driver, Settings
from .admissible import AdmissibleFields, energies
from .bounds import MatrixBounds, divergence_defect, for_fluxes, quadratics, with_formulation

#: An entry below this part of the poorest material's is zero.
_ROUNDING = 1e-18


def unit_cell(grid: LocalGrid) -> tuple[float, Array]:
    """Return the volume of a periodic cell, voids included, and orthonormal rows that span it."""
    vectors = grid.lattice() if isinstance(grid, PeriodicGrid) else np.empty((0, 3))
    if len(vectors) < (dim := grid.cell.dim):
        raise ValueError(
            f"an effective tensor needs Periodic sides in {dim} independent directions, and this "
            f"problem has {len(vectors)}"
        )
    _, lengths, axes = np.linalg.svd(vectors, full_matrices=False)
    size = grid.mesh.geometry.dim
    return float(lengths.prod()), np.eye(size) if size == dim else axes


def bound_tensor(
    boundary: BoundaryFacets,
    conductivity: Conductivity,
    settings: Settings,
    degree: int,
    *,
    rtol: float | None = None,
    guesses: Array | None = None,
) -> MatrixBounds:
    """Bound the effective tensor as a quadratic form, on the axes of `unit_cell`. Collective.

    Under a mean field along each axis, let U be the energies of some potentials, E those of some
    periodic fluxes, and X the integrals of those fields times these fluxes. Then the exact tensor
    times the volume lies between X + X^T - E and U. What the linear solver leaves of the fluxes'
    divergence comes off the first, as if the potentials were wrong by their whole range.

    The keywords are those of `bound_conductances`.
    """
    grid, idle = boundary.grid, [0.0] * len(boundary.names)
    volume, fields = unit_cell(grid)
    with PETScStack() as keep:
        driver = keep(
            Driver(boundary, conductivity, with_formulation(settings, degree, "sp", rtol))
        )
        starts = [None] * len(fields) if guesses is None else guesses.swapaxes(0, 1)
        solutions = [
            driver.solve(idle, None, field, start).local
            for field, start in zip(fields, starts, strict=True)
        ]
        periodic = np.array([each.potential for each in solutions])
        jumps = np.array(
            [each.admissible_field()[2] for each in solutions if each.admissible_field]
        )
        del driver, solutions
    x = grid.maps.positions(lattice(grid.cell, degree), slice(grid.num_cells))
    potentials = periodic - np.einsum("cnk,fk->fcn", x[..., : fields.shape[1]], fields)
    forms = quadratics(grid.cell, periodic)
    with PETScStack() as keep:
        chosen = for_fluxes(settings, grid, degree, rtol)
        driver, outflows = keep(Driver(boundary, conductivity, chosen)), []
        for field, form in zip(fields, forms, strict=True):
            admissible_field = driver.solve(idle, None, field, form).local.admissible_field
            assert admissible_field is not None
            outflows.append(admissible_field())
    drops, no_contacts = potentials - potentials[..., :1], jumps[:, :0]
    admissible = AdmissibleFields(np.array(outflows), drops, no_contacts, jumps)
    found = energies(boundary, driver.regularised.conductivity, admissible)
    span = np.ptp(bounding_box(grid.comm, potentials.reshape(len(fields), -1).T), axis=0).max()
    defects = np.array([divergence_defect(boundary, each) for each in outflows])
    # Insulators stand as very poor conductors, and voids leave rounding where nothing conducts.
    material, upper = driver.regularised, found.of_potentials / volume
    least = max(material.negligible, _ROUNDING * material.strongest / material.contrast)
    conducts = np.diag(upper) > least
    # A diagonal that covers the defects' products with all potentials, at each axis's own scale.
    roots = np.sqrt(np.diag(upper) * conducts)
    inverses = np.divide(1, roots, out=np.zeros(len(roots)), where=conducts)
    doubts = span / volume * roots * (defects @ inverses + defects * inverses.sum())
    lower = (found.mixed + found.mixed.T - found.of_fluxes) / volume
    lower -= np.diag(doubts + material.negligible)
    lower, upper = np.where(np.outer(conducts, conducts), [lower, upper], 0.0)
    return MatrixBounds(
        lower, upper, found.indicators / volume, doubts, forms.swapaxes(0, 1), found
    )
