"""Where an absorbing layer lies, how strongly it absorbs there, and whether it can be stable."""

import numpy as np

from ..._collective import anywhere, first_place, total, warn
from ..._types import Array
from ...grid.plane import WARP, bounding_box
from ...grid.splitting import inner_sides
from ...mass.local import SAME_MATERIAL
from ..setup import Setup
from ..wavelengths import cell_sizes, slowness

#: By degree, how many cells deep each side must be.
LEAST_CELLS = {1: 5, 2: 3}

#: The rate at the far side, and the shift that keeps static fields finite, times depth over speed.
_STRENGTH, _SHIFT = 10.4, 0.1

#: By degree, the cutoff times a cell's size over the speed. With 4, a layer three cells deep let a
#: mode grow on one Gmsh mesh in three.
_CUTOFF = {1: 4.0, 2: 3.0}


class Profile:
    """Rates that grow with the square of the depth.

    Attributes:
        cutoff: The angular frequency above which the layer is no longer matched.
        shift: That below which it no longer absorbs.
    """

    def __init__(self, setup: Setup, marks: Array) -> None:
        cavity, stars, comm = setup.cavity, setup.cavity.stars, setup.cavity.stars.comm
        if not anywhere(comm, ~marks):
            raise ValueError("the absorbing layer has all cells of the mesh, and so surrounds none")
        corners = stars.x[stars.vertices.of_cells]
        self._box = np.array(bounding_box(comm, corners[~marks].reshape(-1, 3)))
        outer = np.array(stars.bounds())
        self._slack = WARP * np.ptp(outer, axis=0).max()
        self._depths = np.abs(outer - self._box) * (np.abs(outer - self._box) > self._slack)
        centres = corners.mean(axis=1)
        beyond = self._beyond(centres) > 0
        if where := first_place(comm, centres[marks & ~beyond.any(axis=(1, 2))]):
            raise ValueError(
                f"the absorbing layer must surround a box along the axes, but its cell at {where} "
                "lies within the box of the other cells"
            )
        _check_materials(setup, marks, beyond, centres)

        sizes, slow = cell_sizes(stars), slowness(cavity)
        volumes = stars.volumes * (np.arange(len(marks)) < stars.num_cells)
        coarsest = 0.0
        for end, axis in np.argwhere(self._depths):
            weights = volumes * beyond[:, end, axis]
            sums = total(
                comm, np.array([weights.sum(), weights @ sizes, weights @ (sizes * slow) ** 4])
            )
            count, least = self._depths[end, axis] * sums[0] / sums[1], LEAST_CELLS[cavity.degree]
            if count < 0.88 * least:  # a mesher rounds the size that it is given
                side = "xyz"[axis] + ("min", "max")[end]
                raise ValueError(
                    f"the absorbing layer on the side {side} is {count:.1f} cells deep, too thin "
                    f"to be stable: at degree {cavity.degree} it needs {least} cells"
                )
            coarsest = max(coarsest, (sums[2] / sums[0]) ** 0.25)
        self._speed = 1 / comm.allreduce(slow[marks].min(initial=np.inf), op=min)
        self.cutoff, self.shift = (
            _CUTOFF[cavity.degree] / coarsest,
            _SHIFT * self._speed / self._depths.max(),
        )

    def _beyond(self, x: Array) -> Array:
        """How far points lie beyond each side of the box, shape (points, ends, axes)."""
        distances = (x[:, None] - self._box) * np.array([[-1], [1]])
        return distances * (distances > self._slack)

    def rates(self, x: Array) -> Array:
        """Along each axis, at some points."""
        depths = np.where(self._depths > 0, self._depths, np.inf)
        return _STRENGTH * self._speed * (self._beyond(x) ** 2 / depths**3).sum(axis=1)


def _check_materials(setup: Setup, marks: Array, beyond: Array, centres: Array) -> None:
    cavity, stars = setup.cavity, setup.cavity.stars
    materials = [
        cavity.permittivity,
        cavity.reluctivity,
        *[setup.conductivity] * (setup.conductivity is not None),
    ]
    tensors = np.stack([each.mean(axis=1) for each in materials if each is not None], axis=1)
    diagonals = np.einsum("cmii->cmi", tensors)
    skew = np.abs(tensors - diagonals[..., None] * np.eye(3)).max(axis=(2, 3))
    if where := first_place(
        stars.comm, centres[marks & (skew > SAME_MATERIAL * diagonals.max(axis=2)).any(axis=1)]
    ):
        raise ValueError(
            f"the material at {where} in the absorbing layer must be a diagonal tensor"
        )
    if stars.cell.dim == 2 and max(map(abs, stars.plane.normal)) < 1 - WARP:
        raise ValueError("an absorbing layer needs a plane that lies along the axes")

    # Two materials may meet only on facets that run along the depth.
    cells, faces = np.divmod(inner_sides(stars.facets, np.ones(len(marks))), stars.cell.size)
    differ = ~np.isclose(diagonals[cells[:, 0]], diagonals[cells[:, 1]], rtol=1e-6, atol=0).all(
        axis=(1, 2)
    )
    normals = stars.gradients(cells[:, 0])[np.arange(len(cells)), faces[:, 0]]
    is_across = np.abs(normals) > 1e-3 * np.linalg.norm(normals, axis=1, keepdims=True)
    changes = differ & (is_across & beyond[cells].any(axis=(1, 2))).any(axis=1)
    if where := first_place(stars.comm, centres[cells[changes]].mean(axis=1)):
        warn(f"a material changes along the absorbing layer's depth near {where}, and reflects")

    def check_poles() -> None:
        if where := first_place(stars.comm, centres[marks & setup.dispersive]):
            raise ValueError(f"a dispersive medium reaches the absorbing layer at {where}")

    setup.checks.append(check_poles)
