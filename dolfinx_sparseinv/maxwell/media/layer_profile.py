"""Where an absorbing layer lies, how strongly it absorbs there, and whether it can be stable."""

import numpy as np

from ..._collective import first_location, global_sum, warn
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import WARP, bounding_box
from ...grid.splitting import cut_apart, inner_sides
from ...mass.local import SAME_MATERIAL
from ..schemes.protocol import Cavity
from ..setup import Setup
from ..wavelengths import cell_sizes, slowness

#: By degree, how many cells deep each side must be.
LEAST_CELLS = {1: 5, 2: 3}

#: The rate at the far side, and the shift that keeps static fields finite, times depth over speed.
_STRENGTH, _SHIFT = 13.0, 0.5
#: By degree, the cutoff times a cell's size over the speed. At twice these, boards blow up.
_CUTOFF = {1: 4.0, 2: 3.0}
#: Around a cell of lower `_quality`, the layer is passive.
_POOR = 0.2
#: The least depth, in wavelengths, that takes up radiation.
_THINNEST = 0.1
#: A side that is fewer cells deep than this has no layer.
_BULGE = 0.4
_PASSIVE = "AbsorbingLayer(cells, passive=True), or --passive-layer,"


def _quality(grid: LocalGrid) -> Array:
    """Each cell's volume, over that of the regular one with the same mean square edge."""
    dim, edges = grid.cell.dim, grid.cell.incidence[0] @ grid.x[grid.vertices.of_cells]
    regular = grid.cell.volume * np.sqrt((dim + 1) / 2**dim)
    return grid.volumes / (regular * (edges**2).sum(axis=2).mean(axis=1) ** (dim / 2))


class Box:
    """That of the cells which are not in the layer, and the layer's depth on each of its sides.

    Attributes:
        depths: Shape (ends, axes); zero on a side with no layer.
        counts: The same, in cells.
    """

    def __init__(self, grid: LocalGrid, marks: Array) -> None:
        self._grid, comm, corners = grid, grid.comm, grid.x[grid.vertices.of_cells]
        self._ends = np.array(bounding_box(comm, corners[~marks].reshape(-1, 3)))
        outer = np.array(grid.bounds())
        self._slack, self.depths = WARP * np.ptp(outer, axis=0).max(), np.abs(outer - self._ends)
        owned = slice(grid.num_cells)
        weights = (self.beyond(corners[owned].mean(axis=1)) > 0) * grid.volumes[owned, None, None]
        volumes = global_sum(comm, weights.sum(axis=0))
        moments = global_sum(comm, np.tensordot(cell_sizes(grid)[owned], weights, axes=1))
        self.counts = self.depths * volumes / np.where(moments > 0, moments, 1)
        # On a round wall, the layer's nodes may reach a little further than those of the box.
        self.depths *= self.counts > _BULGE

    def beyond(self, x: Array) -> Array:
        """How far points lie in the layer of each side, shape (points, ends, axes)."""
        distances = (x[:, None] - self._ends) * np.array([[-1], [1]])
        return distances * ((distances > self._slack) & (self.depths > 0))

    def far_side(self) -> Array:
        """Whether each facet of each cell ends the layer of a side."""
        grid = self._grid
        is_far = (self.beyond(grid.x) > self.depths - self._slack) & (self.depths > 0)
        corners = is_far.reshape(-1, 6)[grid.vertices.of_cells]
        return grid.exterior & corners[:, grid.cell.facets].all(axis=2).any(axis=2)


class Profile:
    """Rates that grow with the square of the depth, and the frequencies between which they act.

    Attributes:
        box: What the layer surrounds.
        lowest: The frequency for which the thinnest side is just deep enough.
        shift: The angular frequency below which the layer only stretches, and no longer absorbs.
    """

    def __init__(self, cavity: Cavity, marks: Array) -> None:
        self._grid, grid, comm = cavity.grid, cavity.grid, cavity.grid.comm
        self.box = box = Box(grid, marks)
        centres = grid.x[grid.vertices.of_cells].mean(axis=1)
        if where := first_location(comm, centres[marks & ~box.beyond(centres).any(axis=(1, 2))]):
            raise ValueError(
                f"the absorbing layer must surround a box along the axes, but its cell at {where} "
                f"lies within the box of the other cells; {_PASSIVE} may have any shape"
            )
        sizes, slow, least = cell_sizes(grid), slowness(cavity), LEAST_CELLS[cavity.degree]
        # A mesher rounds the size that it is given.
        for end, axis in np.argwhere((box.depths > 0) & (box.counts < 0.88 * least)):
            side = "xyz"[axis] + ("min", "max")[end]
            raise ValueError(
                f"the absorbing layer on the side {side} is {box.counts[end, axis]:.1f} cells "
                f"deep, too thin to be stable: at degree {cavity.degree} it needs {least} cells"
            )
        self._speed = 1 / comm.allreduce(slow[marks].min(initial=np.inf), op=min)
        self.lowest = _THINNEST * self._speed / box.depths[box.depths > 0].min()
        self.shift = _SHIFT * self._speed / self.box.depths.max()
        # The worst cell at each vertex sets the cutoff there, unless a conductor hides it.
        own = _CUTOFF[cavity.degree] / (sizes * slow) * (_quality(grid) >= _POOR)
        vertices = cut_apart(grid, 0, cavity.walls & ~grid.exterior)
        cutoffs = np.full(vertices.size, np.inf)
        np.minimum.at(cutoffs, vertices.of_cells[marks], own[marks, None])
        self._cutoffs = vertices.halo.update(cutoffs)[vertices.of_cells]

    def at(self, cells: Array, places: Array) -> tuple[Array, Array]:
        """At one barycentric point in each of some cells: the rate along each axis, and the cutoff.

        The cutoff is the angular frequency above which the layer is passive, and not matched.
        """
        distinct, numbers = np.unique(places, axis=0, return_inverse=True)
        used, rows = np.unique(cells, return_inverse=True)
        x = self._grid.maps.positions(distinct, used)[rows, numbers.ravel()]
        depths = np.where(self.box.depths > 0, self.box.depths, np.inf)
        rates = _STRENGTH * self._speed * (self.box.beyond(x) ** 2 / depths**3).sum(axis=1)
        return rates, np.einsum("pi,pi->p", self._cutoffs[cells], places)[:, None]

    def excess(self, rates: Array, cutoffs: Array) -> Array:
        """The real part of ``F`` for the wave that is twice as long as the layer is deep."""
        p = self.shift + 1j * np.pi * self._speed / self.box.depths.max()
        return 1 + rates * (1 / (p + cutoffs)).real


def sped_up(cavity: Cavity, marks: Array) -> Cavity:
    """The cavity as its fastest waves see it: with the materials over the layer's excess."""
    profile, cells, places = Profile(cavity, marks), np.flatnonzero(marks), cavity.element.points
    excess = np.ones((len(marks), len(places), 3))
    found = profile.excess(*profile.at(cells.repeat(len(places)), np.tile(places, (len(cells), 1))))
    excess[cells] = found.reshape(len(cells), len(places), 3)
    magnetic = excess
    if cavity.degree == 1:  # it has one tensor in a cell, so the worst must stand for all points
        magnetic, excess = excess[:, :1].copy(), excess.max(axis=1, keepdims=True)
        magnetic[cells, 0] = profile.excess(*profile.at(cells, cavity.material_points[0 * cells]))
    return cavity.scaled(1 / excess, magnetic)


def check_materials(setup: Setup, profile: Profile, marks: Array) -> None:
    """Refuse what the layer cannot stretch, and warn of what would reflect."""
    cavity, grid = setup.cavity, setup.cavity.grid
    centres = grid.x[grid.vertices.of_cells].mean(axis=1)
    beyond = profile.box.beyond(centres) > 0
    materials = [
        cavity.permittivity,
        cavity.reluctivity,
        *[setup.conductivity] * (setup.conductivity is not None),
    ]
    tensors = np.stack([each.mean(axis=1) for each in materials if each is not None], axis=1)
    diagonals = np.einsum("cmii->cmi", tensors)
    skew = np.abs(tensors - diagonals[..., None] * np.eye(3)).max(axis=(2, 3))
    if where := first_location(
        grid.comm, centres[marks & (skew > SAME_MATERIAL * diagonals.max(axis=2)).any(axis=1)]
    ):
        raise ValueError(
            f"the material at {where} in the absorbing layer must be a diagonal tensor; "
            f"{_PASSIVE} takes any"
        )
    if grid.cell.dim == 2 and max(map(abs, grid.plane.normal)) < 1 - WARP:
        raise ValueError(
            f"an absorbing layer needs a plane that lies along the axes; {_PASSIVE} takes any"
        )

    # Two materials may meet only on facets that run along the depth.
    cells, faces = np.divmod(inner_sides(grid.facets, np.ones(len(marks))), grid.cell.size)
    differ = ~np.isclose(diagonals[cells[:, 0]], diagonals[cells[:, 1]], rtol=1e-6, atol=0).all(
        axis=(1, 2)
    )
    normals = grid.gradients(cells[:, 0])[np.arange(len(cells)), faces[:, 0]]
    is_across = np.abs(normals) > 1e-3 * np.linalg.norm(normals, axis=1, keepdims=True)
    changes = differ & (is_across & beyond[cells].any(axis=(1, 2))).any(axis=1)
    if where := first_location(grid.comm, centres[cells[changes]].mean(axis=1)):
        warn(f"a material changes along the absorbing layer's depth near {where}, and reflects")

    def check_poles() -> None:
        if where := first_location(grid.comm, centres[marks & setup.dispersive]):
            raise ValueError(
                f"a dispersive medium reaches the absorbing layer at {where}; {_PASSIVE} takes it"
            )

    setup.checks.append(check_poles)
