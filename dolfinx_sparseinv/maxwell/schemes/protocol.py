"""What time stepping, walls, media and modes need of a discretisation.

E is held as numbers in *slots*, which are the rows of the inverse mass's blocks. The slots at a
lumping point give the vector there. So anything that acts on E at such a point stays in one block.
"""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..._collective import global_any
from ..._types import Array, Field
from ...elements.basis import Basis
from ...elements.catalogue import Element, lookup
from ...elements.nodal import edge_basis
from ...grid.facets import mark_optional_facets
from ...grid.local import LocalGrid
from ...grid.maps import determinants
from ...grid.neighbours import Halo
from ...mass.block_sum import BlockSum
from ...mass.blocks import Method
from ...mass.coefficients import inverses, point_tensors, scalar_part, tensors_at
from ...mass.sampling import inset


class Points(NamedTuple):
    """Lumping points of cells or of facets, whose blocks are on this rank.

    Attributes:
        cells: The cell of each.
        numbers: Which of that cell's points it is.
        dofs: Its slots.
        frames: The field there of a 1 in each slot.
        sizes: The volume or the area that it stands for.
        normals: On facets, the unit normal out of the cell.
    """

    cells: Array
    numbers: Array
    dofs: Array
    frames: Array
    sizes: Array
    normals: Array

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        """Several sets as one, which has no normals."""
        columns = [np.concatenate(each) for each in list(zip(*parts, strict=True))[:-1]]
        return cls._make([*columns, np.zeros((len(columns[0]), 0))])

    def take(self, rows: Array) -> "Points":
        """Some of them."""
        return Points(*(each[rows] for each in self))

    def read(self, values: Array) -> Array:
        """From values at the points of all cells, or at one point for each cell."""
        return values[self.cells, self.numbers if values.shape[1] > 1 else 0]

    def masses(self, tensors: Array) -> Array:
        """The lumped mass of a tensor at each, on its slots."""
        return self.frames @ tensors @ self.frames.swapaxes(1, 2) * self.sizes[:, None, None]

    def loads(self, vectors: Array) -> Array:
        """The lumped load of a vector at each, in its slots."""
        return np.einsum("pij,pj,p->pi", self.frames, vectors, self.sizes)


#: Adds to its second vector what it makes of B in the first, less the third argument times that.
FluxFilter = Callable[[Array, Array, float], None]


class Relief(Protocol):
    """A mass that joins the blocks without being one of them. Its methods are collective."""

    def correction(self, e: Array) -> tuple[Array, Array]:
        """Some owned unknowns, and what to subtract there from ``e = H d``."""

    def start(self, e: Array) -> None:
        """Make `load` that of a given E."""

    def load(self) -> Array:
        """This mass times the last E, on the owned unknowns."""


class Fields(abc.ABC):
    """The state of leapfrog: E at a whole step, and B at the half steps around it.

    A *lag* is the fraction of a step to look back. The four methods after `share` are local.

    Attributes:
        d: The electric flux in each slot, at the `places` of the slots.
        values: E likewise, at least in the slots that are watched.
        relief: Or None.
        flux_unit: The factor on B in what a `FluxFilter` is given.
    """

    d: Array
    values: Array
    relief: Relief | None = None
    flux_unit = 1.0

    @abc.abstractmethod
    def places(self, dofs: Array) -> Array:
        """Where some slots lie in `d` and `values`."""

    @abc.abstractmethod
    def adder(self, storage: tuple[Array, Array]) -> Callable[[Array, Array], None]:
        """What adds the product of some watched blocks, between arrays like `values` and `d`."""

    @abc.abstractmethod
    def advance(self) -> None:
        """Take a step, once the currents have been subtracted from `d`."""

    @abc.abstractmethod
    def load(self, e: Array, b: Any) -> None:
        """Start from both fields at one instant, with `d` that of the lossless permittivity."""

    @abc.abstractmethod
    def add_relief(self) -> None:
        """Add to `d` the relief's part, after `load`."""

    @abc.abstractmethod
    def filter_flux(self, cells: Array, apply: FluxFilter) -> None:
        """In each step, let something else turn B into H at the `Cavity.flux_points` of cells."""

    @abc.abstractmethod
    def damp_flux(self, cells: Array, rates: Array, normals: Array) -> None:
        """Let B decay in some cells, all but its component along a normal.

        Args:
            cells: Their numbers.
            rates: At the `Cavity.material_points` of all cells.
            normals: A unit vector or zero, in all cells.
        """

    def decayed(self) -> Array:
        """What `damp_flux` has taken out of B, if `magnetic` still holds it."""
        return np.empty(0)

    def resume_decay(self, decayed: Array | None) -> None:  # noqa: B027
        """Take up what `decayed` gave, or nothing, after `load`. Collective."""

    @abc.abstractmethod
    def hold(self, dofs: Array, values: Array) -> None:
        """Give E in some fixed slots the values that this array has at the end of each step."""

    @abc.abstractmethod
    def unknowns(self) -> Array:
        """The owned ones of E."""

    def share(self) -> None:  # noqa: B027
        """Fetch from other ranks what the next four methods need."""

    @abc.abstractmethod
    def electric(self, lag: float) -> Array:
        """E, as `load` takes it."""

    @abc.abstractmethod
    def magnetic(self, lag: float) -> Any:
        """B, as `load` takes it."""

    @abc.abstractmethod
    def electric_unknowns(self, lag: float) -> Array:
        """The array of a Function that shows E."""

    @abc.abstractmethod
    def magnetic_unknowns(self, lag: float) -> Array:
        """That of one that shows B."""

    @abc.abstractmethod
    def energies(self) -> tuple[Array, float]:
        """This rank's ``d * e`` in each slot, and its ``B . B / mu`` across the step."""


class Cavity(abc.ABC):
    """The lossless discretisation: the inverse ``H`` of the permittivity, and ``K = U^T U``.

    ``U`` takes the unknowns of E to each cell's curl, scaled so that its square is an energy.

    Attributes:
        element: Of E.
        walls: Whether each face of each cell conducts perfectly.
        lumped: Whether each cell must have just the mass of its points, as a layer's must.
        permittivity: At the lumping points of each cell, or at one for all of them.
        reluctivity: Likewise.
        blocks: Of ``H``, with zeros for fixed slots.
        fixed: Whether each slot lies in a wall.
        counted: Whether this rank counts each slot in a sum.
        halo: The layout of the unknowns.
        functions_at_points: The columns of `factors` whose slots lie at each lumping point.
        spaces: Those of E and B.
    """

    degree: ClassVar[int]

    blocks: BlockSum
    fixed: Array
    counted: Array
    halo: Halo
    functions_at_points: Array
    spaces: tuple[fem.FunctionSpace, fem.FunctionSpace]

    def __init__(
        self,
        mesh: Mesh,
        permittivity: Field,
        permeability: Field,
        pec: Any,
        method: str,
        layer: Any = None,
    ) -> None:
        self.grid = grid = LocalGrid(mesh, curved=self.degree > 1)
        self.method = Method(method).checked(grid.comm)
        self.element: Element = lookup(grid.cell, "N1curl", self.degree)
        self.walls = mark_optional_facets(grid, pec, "pec")
        self.lumped = np.zeros(grid.cells.size, dtype=bool)
        if layer is not None:
            self.lumped, self.walls = layer.laid_out(grid, self.walls)
        self._number()
        self._read(permittivity, permeability)

    def refilled(self, permittivity: Field, permeability: Field) -> Self:
        """The same topology and walls, with these materials and the mesh's present coordinates."""
        cavity = copy.copy(self)
        cavity.grid = self.grid.moved()
        cavity._read(permittivity, permeability)
        return cavity

    def scaled(self, electric: Array, magnetic: Array) -> Self:
        """With factors on the permittivity and the reluctivity, of shape (cells, points, axes)."""
        cavity = copy.copy(self)
        cavity.permittivity, cavity.reluctivity = (
            tensors * np.sqrt(factors[..., None] * factors[..., None, :])
            for tensors, factors in ((self.permittivity, electric), (self.reluctivity, magnetic))
        )
        cavity._fill()
        return cavity

    @property
    def material_points(self) -> Array:
        """The barycentric points at which a cell has its materials, and its B."""
        return self.element.points if self.degree > 1 else self.grid.cell.centroid

    def material(self, field: Field, what: str, **may_be: bool) -> Array:
        """Tensors at the lumping points of each cell, or at one for all of them."""
        grid = self.grid
        points = inset(grid, self.element.points) if self.degree > 1 else grid.cell.centroid
        return tensors_at(grid, field, points, what, **may_be)

    def _read(self, permittivity: Field, permeability: Field) -> None:
        grid = self.grid
        self.permittivity = self.material(permittivity, "the permittivity")
        if grid.cell.dim == 2:  # B has only the component across the plane
            mu = point_tensors(grid, permeability, grid.cell.centroid, "the permeability")
            scalar_part(grid, mu, "on triangles, the permeability")
        self.reluctivity = inverses(self.material(permeability, "the permeability"))
        self._fill()
        if not global_any(grid.comm, ~self.fixed):
            raise ValueError("no field is left: every edge of the mesh lies in a conducting wall")

    def _all_points(self, cells: Array) -> Points:
        dofs, frames, sizes = self._frames(cells)
        count, numbers = sizes.size, np.arange(sizes.shape[1])
        dofs, frames = (each.reshape(count, *each.shape[2:]) for each in (dofs, frames))
        numbers, normals = np.tile(numbers, len(cells)), np.zeros((count, 0))
        return Points(cells.repeat(sizes.shape[1]), numbers, dofs, frames, sizes.ravel(), normals)

    def volume_points(self, cells: Array) -> Points:
        """Those of some cells."""
        points = self._all_points(cells)
        return points.take(points.dofs[:, 0] >= 0)

    def surface_points(self, marks: Array) -> Points:
        """Those of the marked facets of the cells. Their frames are tangent."""
        (cells, faces), element = np.nonzero(marks), self.element
        places, weights = element.facet_rule
        numbers = element.points_on_facets[faces]
        rows = (len(element.points) * np.arange(len(cells))[:, None] + numbers).ravel()
        points = self._all_points(cells).take(rows)
        vectors = self.grid.maps.on_facets(places, cells, faces)[1].reshape(-1, 3)
        areas = np.linalg.norm(vectors, axis=1)
        normals = vectors / areas[:, None]
        frames = points.frames - points.frames @ normals[:, :, None] * normals[:, None]
        sizes = areas * np.tile(weights, len(cells))
        points = points._replace(frames=frames, sizes=sizes, normals=normals)
        return points.take(points.dofs[:, 0] >= 0)

    def positions(self, points: Points) -> Array:
        """Where they lie."""
        cells, rows = np.unique(points.cells, return_inverse=True)
        return self.grid.maps.positions(self.element.points, cells)[rows, points.numbers]

    @abc.abstractmethod
    def _number(self) -> None:
        """Do the work that only the topology decides."""

    @abc.abstractmethod
    def _fill(self) -> None:
        """Do the rest."""

    @abc.abstractmethod
    def _frames(self, cells: Array) -> tuple[Array, Array, Array]:
        """The slots, frames and sizes of all points of some cells."""

    @abc.abstractmethod
    def flux_points(self, cells: Array) -> Points:
        """The `material_points` of some cells, with B's slots in a vector of their own."""

    @abc.abstractmethod
    def cell_loads(self, loads: Array) -> Array:
        """In each slot, from one on each function of all cells."""

    @abc.abstractmethod
    def columns(self, cells: Array) -> Array:
        """The global unknown of each function of some cells."""

    @property
    def basis(self) -> Basis:
        """The functions of a cell."""
        return edge_basis(self.element)

    def vectors(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Each function and its curl in some cells, shape (cells, points, functions, 3)."""
        dim, jacobians = self.grid.cell.dim, self.grid.maps.jacobians(points, cells)
        values = self.basis.values(points) @ np.linalg.inv(jacobians).swapaxes(2, 3)[..., :dim, :]
        frames = (jacobians / determinants(jacobians)[..., None, None])[..., 2 * (dim == 2) :, :]
        return values, self.basis.derivative("curl").values(points) @ frames

    @abc.abstractmethod
    def sample(self, field: Field, what: str) -> Array:
        """A vector field at the lumping points of all cells."""

    @abc.abstractmethod
    def loads(self, values: Array) -> Array:
        """In each slot, of a sampled field."""

    @abc.abstractmethod
    def electric(self, field: Field) -> Array:
        """A user's E, as `Fields.load` takes it."""

    @abc.abstractmethod
    def magnetic(self, field: Field) -> Any:
        """A user's B, likewise."""

    @abc.abstractmethod
    def fields(self, blocks: BlockSum, watched: Array, dt: float) -> Fields:
        """A state of zeros. These blocks replace ``H``, and some of them are watched."""

    @abc.abstractmethod
    def inverse_times(self, d: Array) -> Array:
        """``H d``, on the owned unknowns."""

    @abc.abstractmethod
    def stiffness_times(self, e: Array) -> Array:
        """``K e``, on the owned unknowns."""

    @property
    def lanes(self) -> int:
        """How many columns `operator_times` takes."""
        return 1

    def operator_times(self, d: Array) -> Array:
        """``K H d``, on the owned unknowns."""
        return self.stiffness_times(self.inverse_times(d[:, 0]))[:, None]

    @abc.abstractmethod
    def inverse_diagonal(self) -> Array:
        """That of ``H``, on the owned unknowns."""

    @abc.abstractmethod
    def factors(self, cells: Array) -> Array:
        """The rows of ``U`` in some owned cells."""

    @abc.abstractmethod
    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """The sum of some blocks on the unknowns. The caller destroys it."""

    def mass_matrix(self) -> PETSc.Mat | None:
        """The inverse of ``H``, if that is sparse too. The caller destroys it."""
        return None

    @abc.abstractmethod
    def function(self, e: Array, name: str) -> fem.Function:
        """E, from its owned unknowns."""

    @abc.abstractmethod
    def orientation(self, fields: Array) -> Array:
        """For each column of owned unknowns, a sign that no partition changes."""

    @abc.abstractmethod
    def curl_function(self, e: Array, name: str) -> fem.Function:
        """Its curl, in the space of B."""
