"""What may and may not lie in a PML."""

import numpy as np

from ..._collective import first_location, warn
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import WARP
from ...grid.splitting import inner_sides
from ...mass.local import SAME_MATERIAL
from ..model.model import Model
from .pml_profile import PASSIVE_LAYER, Box

#: The largest part of a wall's normal along the depth. The facets of a coarse tube come near it.
_STEEPEST_WALL = 0.5


def _normals(grid: LocalGrid, cells: Array, facets: Array) -> Array:
    """Return a unit normal of one local facet in each of some cells, shape (cells, 3)."""
    normals = grid.gradients(cells)[np.arange(len(cells)), facets]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def check_contents(model: Model, box: Box, marks: Array) -> None:
    """Refuse what a PML in the marked cells cannot stretch, and warn of what would reflect."""
    operator, grid = model.operator, model.grid
    materials = operator.permittivity, operator.reluctivity, model.conductivity
    tensors = np.stack([each.mean(axis=1) for each in materials if each is not None], axis=1)
    diagonals = np.einsum("cmii->cmi", tensors)
    skew = np.abs(tensors - diagonals[..., None] * np.eye(3)).max(axis=(2, 3))
    if where := grid.first_cell(marks & (skew > SAME_MATERIAL * diagonals.max(axis=2)).any(axis=1)):
        raise ValueError(
            f"the material at {where} in the absorbing layer must be a diagonal tensor; "
            f"{PASSIVE_LAYER} takes any"
        )
    if grid.cell.dim == 2 and max(map(abs, grid.plane.normal)) < 1 - WARP:
        raise ValueError(
            f"an absorbing layer needs a plane that lies along the axes; {PASSIVE_LAYER} takes any"
        )
    if where := grid.first_cell(marks & model.regions.dispersive):
        raise ValueError(
            f"a dispersive medium reaches the absorbing layer at {where}; {PASSIVE_LAYER} takes "
            "it, and a loss tangent may simply end at the layer"
        )
    if where := grid.first_cell(marks & (model.regions.conducting & ~model.regions.metal).any(1)):
        warn(
            f"an impedance lies in the matched layer at {where}. The layer does not stretch it, so "
            "it reflects; a deeper layer or AbsorbingLayer(passive=True) reflects less"
        )

    regions, centres = model.regions, grid.centres()
    walls = (grid.exterior | regions.conductors) & ~regions.far_side
    cells, facets = np.nonzero(walls & marks[:, None])
    is_across = np.abs(_normals(grid, cells, facets)) > _STEEPEST_WALL
    if where := grid.first_cell(cells[(is_across & box.beyond(centres[cells]).any(axis=1)).any(1)]):
        warn(
            f"a wall runs across the depth of the absorbing layer near {where}, and reflects; let "
            "guides and conductors run straight through it"
        )

    # Two materials may meet only on facets that run along the depth.
    cells, facets = np.divmod(inner_sides(grid.facets, np.ones(len(marks))), grid.cell.size)
    is_same = np.isclose(diagonals[cells[:, 0]], diagonals[cells[:, 1]], rtol=1e-6, atol=0)
    is_across = np.abs(_normals(grid, cells[:, 0], facets[:, 0])) > 1e-3
    is_stretched = (box.beyond(centres) > 0)[cells].any(axis=(1, 2))
    changes = ~is_same.all(axis=(1, 2)) & (is_across & is_stretched).any(axis=1)
    if where := first_location(grid.comm, centres[cells[changes]].mean(axis=1)):
        warn(f"a material changes along the absorbing layer's depth near {where}, and reflects")
