"""The semi-discrete, lossless Maxwell equations ``d' = C^T M b``, ``b' = -C H d``.

``H`` is a sum of small blocks. A *block dof*, or just *dof*, is a row of one of this rank's blocks,
and an *unknown* is an entry of the global vector of E. The dofs at a lumping point give the vector
E there and lie in one block, so whatever acts on E at such points keeps ``H`` sparse.
"""

import abc
import copy
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import global_any, sum_by
from ..._types import Array, Field
from ...elements.basis import Basis
from ...elements.catalogue import Element, lookup
from ...elements.nodal import edge_basis
from ...grid.functions import new_function
from ...grid.keys import vertex_keys
from ...grid.local import LocalGrid
from ...grid.maps import determinants
from ...grid.neighbours import Halo
from ...grid.numbering import Numbering
from ...grid.spaces import nodal_space
from ...grid.transfer import Transfer, joined_unknowns
from ...mass.block_sum import BlockSum
from ...mass.blocks import Method
from ...mass.coefficients import inverses, point_tensors, scalar_part, tensors_at
from ...mass.sampling import inset
from .curl_curl import CurlCurl
from .curl_kernels import flux_rule
from .edge_correction import NO_CORRECTION, Surroundings, edge_correction
from .flux import FluxSpace
from .interpolation import interpolated
from .inverse_mass import BlockInverse, InverseMass
from .points import Points


class MaxwellOperator(abc.ABC):
    """The inverse ``H`` of the permittivity's mass, and the stiffness ``K = C^T M C``.

    A subclass numbers the unknowns of one element. Methods are collective unless they only index.

    Args:
        grid: The cells.
        permittivity: As the user gives it.
        permeability: As the user gives it.
        method: Of the inverse mass.
        pec: Whether each facet of each cell conducts perfectly, shape (cells, facets).
        lumped: Whether each cell must have just the mass of its lumping points, as a PML's must.
        surroundings: If they are given, the sharp edges of the conductors are corrected, which only
            N1curl 2 can do.
        conductivity: As the user gives it, or None. It is in neither ``H`` nor ``K``.

    Attributes:
        element: Of E.
        V: Its space in DOLFINx.
        transfer: From the functions of each cell to that.
        flux: The space of B.
        vertex_keys: A key for each local vertex, which no partition changes.
        permittivity: At the lumping points, shape (cells, points or 1, 3, 3).
        reluctivity: The inverse of the permeability, in the same shape.
        conductivity: In that shape too, or None.
        correction: At sharp edges. ``H``, ``K`` and the `volume_points` have it; the materials not.
        blocks: Those of ``H``, with zero rows for fixed dofs.
        stiffness: ``K``, cell by cell.
        fixed: Whether each block dof lies in a perfect conductor.
        counted: Whether this rank is the one that counts each block dof in a sum.
        unknown_of_dof: The unknown to which each block dof adds, in the layout of ``halo``.
        halo: The layout of the unknowns of the cells that this rank steps, which come first.
        table: Those unknowns, shape (stepped cells, functions).
        full_halo: The layout of the unknowns of all local cells. It has the same owned ones.
        full_table: Those unknowns, shape (cells, functions).
        functions_at_points: The functions of a cell whose dofs lie at each lumping point.
    """

    degree: ClassVar[int]

    #: Whether E is normal to a plane of triangles.
    is_out_of_plane: ClassVar[bool] = False

    blocks: BlockSum
    fixed: Array
    counted: Array
    unknown_of_dof: Array
    halo: Halo
    table: Array
    full_halo: Halo
    full_table: Array
    functions_at_points: Array
    _order: Array

    def __init__(
        self,
        grid: LocalGrid,
        permittivity: Field,
        permeability: Field,
        method: str,
        pec: Array,
        lumped: Array | None = None,
        surroundings: Surroundings | None = None,
        conductivity: Field = None,
    ) -> None:
        self._surroundings = surroundings if self.degree > 1 and not self.is_out_of_plane else None
        self.grid, self.method, self.pec = grid, Method(method).checked(grid.comm), pec
        self.lumped = np.zeros(grid.cells.size, dtype=bool) if lumped is None else lumped
        self.element = self._element()
        self.V = nodal_space(grid.mesh, self.element)
        self.transfer = Transfer(grid, self.V, self.basis)
        self.flux = FluxSpace(grid, self.element)
        self.vertex_keys = vertex_keys(grid)
        self._number(joined_unknowns(grid, self.V) if grid.is_periodic else self.transfer.numbering)
        self._dolfinx_rows = self.transfer.local_weights(self.full_table)
        self._read(permittivity, permeability, conductivity)

    def _element(self) -> Element:
        return lookup(self.grid.cell, "N1curl", self.degree)

    def refilled(self, permittivity: Field, permeability: Field, conductivity: Field) -> Self:
        """Return the operator of other materials and of the mesh's present coordinates."""
        operator = copy.copy(self)
        operator.grid = grid = self.grid.moved()
        operator.flux = self.flux.on(grid)
        operator.vertex_keys = vertex_keys(grid)
        operator._read(permittivity, permeability, conductivity)
        return operator

    def scaled(self, electric: Array, magnetic: Array) -> Self:
        """Return the operator whose permittivity and reluctivity have factors along the axes.

        Both arrays of factors have the shape (cells, points or 1, 3).
        """
        operator = copy.copy(self)
        operator.permittivity, operator.reluctivity = (
            tensors * np.sqrt(factors[..., None] * factors[..., None, :])
            for tensors, factors in ((self.permittivity, electric), (self.reluctivity, magnetic))
        )
        operator._assemble()
        return operator

    def heavier(self, masses: Sequence[tuple[Array, Array]]) -> Self:
        """Return the operator whose ``H`` has more mass, given as in `BlockSum.altered`."""
        operator, scales = copy.copy(self), np.ones(len(self.blocks.layout.sizes))
        masses = [each for each in masses if len(each[0])]
        operator._use(self.blocks.altered(self.fixed, scales, masses))
        return operator

    def _use(self, blocks: BlockSum) -> None:
        self.blocks = blocks

    def _check_materials(self, permittivity: Field, permeability: Field, sigma: Field) -> None:
        """Refuse a tensor for a field that has only the component across a plane."""
        if (grid := self.grid).cell.dim == 2:
            mu = point_tensors(grid, permeability, grid.cell.centroid, "the permeability")
            scalar_part(grid, mu, "on triangles, the permeability")

    def _read(self, permittivity: Field, permeability: Field, conductivity: Field) -> None:
        grid = self.grid
        self._check_materials(permittivity, permeability, conductivity)
        self.permittivity = self.material(permittivity, "the permittivity")
        self.reluctivity = inverses(self.material(permeability, "the permeability"))
        self.conductivity, self.correction = None, NO_CORRECTION
        materials = [self.permittivity, self.reluctivity]
        if conductivity is not None:
            self.conductivity = self.material(conductivity, "the conductivity", semidefinite=True)
            materials.append(self.conductivity)
        if self._surroundings is not None:
            self.correction = edge_correction(grid, self.pec, materials, self._surroundings)
        self._assemble()
        if not global_any(grid.comm, ~self.fixed):
            raise ValueError("no field is left: every edge of the mesh lies in a conducting wall")

    def _assemble(self) -> None:
        self._invert_mass()
        self.stiffness = CurlCurl(
            self.grid,
            self.element,
            self.reluctivity,
            self.correction.magnetic,
            self.table,
            self._order,
        )

    @property
    def corrected_permittivity(self) -> Array:
        """The permittivity whose mass ``H`` inverts."""
        return self.correction.electric.of_tensors(self.permittivity)

    @abc.abstractmethod
    def _number(self, numbering: Numbering) -> None:
        """Set what the numbering of the functions decides, and the order of the stepped cells."""

    @abc.abstractmethod
    def _invert_mass(self) -> None:
        """Set `blocks`, and what else depends on the permittivity and the coordinates."""

    # Points

    @property
    def basis(self) -> Basis:
        """The functions of E on the reference cell."""
        return edge_basis(self.element)

    @property
    def material_points(self) -> Array:
        """The barycentric points at which a cell has its materials and its B."""
        return flux_rule(self.element)[0]

    @abc.abstractmethod
    def dofs_at_points(self, cells: Array | slice = slice(None)) -> Array:
        """Return the block dofs, shape (cells, points, dim); -1 where the block is not here."""

    @abc.abstractmethod
    def _basis_at_points(self, cells: Array) -> tuple[Array, Array]:
        """Return the E of a 1 in each dof, shape (cells, points, dim, 3), and the volumes."""

    def _all_points(self, cells: Array) -> Points:
        (basis, volumes), dofs = self._basis_at_points(cells), self.dofs_at_points(cells)
        count, dim = dofs.shape[1:]
        return Points(
            cells=cells.repeat(count),
            numbers=np.tile(np.arange(count), len(cells)),
            dofs=dofs.reshape(-1, dim),
            basis=basis.reshape(-1, dim, 3),
            measures=volumes.ravel(),
            normals=np.zeros((volumes.size, 0)),
        )

    def volume_points(
        self, cells: Array, *, corrected: bool = True, everywhere: bool = False
    ) -> Points:
        """Return those lumping points of some cells whose blocks are on this rank, or everywhere.

        Their basis has the `correction`, so that any medium's current gets it too, unless the
        plain one is asked for.
        """
        points = self._all_points(cells)
        if corrected:
            basis = self.correction.electric.of_vectors(points.cells, points.basis)
            points = points._replace(basis=basis)
        return points if everywhere else points.take(points.dofs[:, 0] >= 0)

    def surface_points(self, marks: Array) -> Points:
        """Return the lumping points of facets, which are marked in the shape (cells, facets).

        They have the tangential basis, and only the dofs that both sides of a facet share.
        """
        (cells, facets), element = np.nonzero(marks), self.element
        rule, weights = element.facet_rule
        rows = (
            len(element.points) * np.arange(len(cells))[:, None] + element.points_on_facets[facets]
        )
        points = self._all_points(cells).take(rows.ravel())
        vectors = self.grid.maps.on_facets(rule, cells, facets)[1].reshape(-1, 3)
        areas = np.linalg.norm(vectors, axis=1)
        normals = vectors / areas[:, None]
        tangential = points.basis - points.basis @ normals[:, :, None] * normals[:, None]
        shares = np.linalg.norm(tangential, axis=2) / np.linalg.norm(points.basis, axis=2)
        in_facet = np.sort(np.argsort(shares, axis=1)[:, 1 - self.grid.cell.dim :], axis=1)
        points = points._replace(
            dofs=np.take_along_axis(points.dofs, in_facet, axis=1),
            basis=np.take_along_axis(tangential, in_facet[..., None], axis=1),
            measures=areas * np.tile(weights, len(cells)),
            normals=normals,
        )
        return points.take(points.dofs[:, 0] >= 0)

    def positions(self, points: Points) -> Array:
        """Return the coordinates of lumping points, shape (points, 3)."""
        cells, rows = np.unique(points.cells, return_inverse=True)
        return self.grid.maps.positions(self.element.points, cells)[rows, points.numbers]

    def tabulate(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return the functions and curls at barycentric points: (cells, points, functions, 3)."""
        jacobians = self.grid.maps.jacobians(points, cells)
        curls = self.basis.derivative("curl").values(points)
        piola = jacobians / determinants(jacobians)[..., None, None]
        functions = self._mapped(self.basis, cells, points)
        return functions, curls @ piola[..., self.element.curl_axes, :]

    def _mapped(self, basis: Basis, cells: Array, points: Array) -> Array:
        inverses = np.linalg.inv(self.grid.maps.jacobians(points, cells)).swapaxes(2, 3)
        return basis.values(points) @ inverses[..., self.element.axes, :]

    @abc.abstractmethod
    def dof_functions(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return each cell's block dofs, or -1; and their fields: (cells, points, dofs, 3)."""

    # From users' fields

    def material(self, field: Field, what: str, **may_be: bool) -> Array:
        """Return a user's material at the `material_points`, shape (cells, points or 1, 3, 3)."""
        points = self.material_points
        return tensors_at(self.grid, field, inset(self.grid, points), what, **may_be)

    @abc.abstractmethod
    def sample(self, field: Field, what: str) -> Array:
        """Return a user's vector field at the lumping points, shape (cells, points, 3)."""

    @abc.abstractmethod
    def loads(self, values: Array) -> Array:
        """Return the load in each block dof, of a field from `sample`."""

    @abc.abstractmethod
    def cell_loads(self, loads: Array) -> Array:
        """Return the load in each block dof, from loads of the shape (cells, functions)."""

    @abc.abstractmethod
    def electric(self, field: Field) -> Array:
        """Return the owned unknowns of a user's E."""

    def _interpolated(self, field: Field) -> Array:
        """Return the owned unknowns of a user's E in `V`. Two periodic sides get their mean."""
        coefficients = self.transfer.coefficients(interpolated(self.V, field, "E"))
        table, owned = self.full_table, self.halo.num_owned
        counts = np.bincount(table.ravel(), minlength=owned)[:owned]
        return sum_by(table, coefficients, owned)[:owned] / counts.clip(min=1)

    def magnetic(self, field: Field) -> Array:
        """Return a user's B, as `FluxSpace` holds it."""
        return self.flux.from_dolfinx(interpolated(self.flux.V, field, "B"))

    # To DOLFINx's Functions

    def to_dolfinx(self, e: Array) -> Array:
        """Return the local array of a Function of `V`, from unknowns in the `full_halo`."""
        columns, weights = self._dolfinx_rows
        return np.einsum("ij,ij->i", e.take(columns), weights)

    def for_users(self, vectors: Array) -> Array:
        """Return vectors of E, shape (..., 3), with the components that `V` has."""
        return vectors[..., : self.grid.mesh.geometry.dim]

    def function(self, e: Array, name: str) -> fem.Function:
        """Return E as a Function, from its owned unknowns."""
        u = new_function(self.V, name)
        u.x.array[:] = self.to_dolfinx(self.full_halo.extend(e))
        return u

    def curl_function(self, e: Array, name: str, plus: Array | None = None) -> fem.Function:
        """Return the curl of E's owned unknowns, plus a B if one is given, as a Function."""
        u = new_function(self.flux.V, name)
        u.x.array[:] = self.flux.to_dolfinx(plus, self.full_halo.extend(e).take(self.full_table))
        return u

    # Products

    @abc.abstractmethod
    def apply_inverse_mass(self, d: Array) -> Array:
        """Return ``H d``, on the owned unknowns."""

    @abc.abstractmethod
    def apply_mass(self, e: Array) -> tuple[Array, Array]:
        """Return the flux and E in each block dof, from owned unknowns.

        Fixed ones count as zero.
        """

    def apply_stiffness(self, e: Array) -> Array:
        """Return ``K e``, on the owned unknowns."""
        self.stiffness.product()(self.halo.extend(e), forces := np.zeros(self.halo.size))
        return self.owned_forces(forces)

    def sum_forces(self, cells: Array, forces: Array) -> Array:
        """Sum forces of the shape (cells, functions) in some stepped cells. It is local."""
        return sum_by(self.table[cells], forces, self.halo.size)

    @abc.abstractmethod
    def owned_forces(self, forces: Array) -> Array:
        """Return the whole force on each owned unknown, from a sum over the stepped cells."""

    @abc.abstractmethod
    def lossless_inverse(self, width: int) -> InverseMass:
        """Return ``H`` for steps of 1 or 4 fields on which nothing acts."""

    @abc.abstractmethod
    def block_inverse(self, blocks: BlockSum, watched: Array, width: int) -> BlockInverse:
        """Return other blocks in place of ``H``, for steps in which currents read some of them."""

    @abc.abstractmethod
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of ``H`` on the owned unknowns. It is zero where none is free."""

    def global_unknowns(self, cells: Array) -> Array:
        """Return the global index of each function of some cells, shape (cells, functions)."""
        return self.full_halo.global_indices()[self.full_table[cells]]

    @abc.abstractmethod
    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """Return the sum of some blocks, as a matrix on the unknowns. The caller destroys it."""

    def mass_matrix(self) -> PETSc.Mat | None:
        """Return the inverse of ``H`` if that is sparse too, or None. The caller destroys it."""
        return None

    @abc.abstractmethod
    def orientation(self, fields: Array) -> Array:
        """Return a sign that no partition changes, for each column of owned unknowns."""
