"""Fields that are given as an array with a row for each cell."""

import numpy as np

from .._collective import collective
from .._types import Field
from ..grid.local import LocalGrid
from ..grid.spaces import cell_function
from .sampling import Shapes, as_numbers, real_part


def as_field(grid: LocalGrid, field: Field, shapes: Shapes, what: str) -> Field:
    """A DG0 Function for an array with a row for each of a rank's cells; else the field itself.

    An array that has the shape of one value on all ranks is that value.
    """
    shape = field.shape if isinstance(field, np.ndarray) else None
    everyones = grid.comm.allgather(shape)
    if all(each is None for each in everyones) or any(set(everyones) == {s} for s in shapes):
        return field
    row = next((each[1:] for each in everyones if each and each[0]), ())
    counts = (
        grid.num_cells,
        grid.num_cells + grid.mesh.topology.index_map(grid.cell.dim).num_ghosts,
    )
    with collective(grid.comm):
        values = real_part(as_numbers(field, what), what)
        fits = (
            values.ndim and len(values) in counts and (values.shape[1:] == row or not values.size)
        )
        if row not in shapes or not fits:
            wanted = " or ".join(str(each) if each else "a scalar" for each in shapes)
            raise ValueError(
                f"{what} has the shape {values.shape}; it must be {wanted}, or hold one such value "
                f"for each of the {counts[0]} cells of this rank"
            )
    return cell_function(grid, values[: counts[0]].reshape(counts[0], *row), "per_cell")
