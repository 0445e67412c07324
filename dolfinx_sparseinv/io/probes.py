"""Values of Functions and expressions at points and on planes."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh

from .._collective import choice, finite_number, global_any, whole_number
from .._compat import geometry_dofmap
from .._types import Array, Field
from ..grid.evaluation import evaluate
from ..grid.location import Holders, Location, checked_points, lifted
from ..grid.plane import bounding_box, simplex_of
from .expressions import as_function, mesh_of


def _values(location: Location, holders: Holders, u: Field) -> Array:
    mesh = location.mesh
    domains = set(ufl.domain.extract_domains(u)) if isinstance(u, ufl.core.expr.Expr) else None
    if domains != {mesh.ufl_domain()}:
        raise ValueError("expected a Function or a UFL expression on the mesh of the points")
    found = evaluate(mesh, u, holders.cells, holders.weights)
    values = np.zeros((len(location.points), *u.ufl_shape), dtype=found.dtype)
    values[holders.which] = found
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    values[~location.found] = np.nan
    return values


class Probe:
    """Fixed points at which to read fields. Making it and calling it are collective.

    The points stay where they are if the mesh moves. One on the true surface of a curved body is
    read at the nearest point of the mesh. On a facet, the cell that the mesh lists first is read.

    Args:
        mesh: A mesh of tetrahedra or triangles.
        points: One point, or a row for each; the same on every rank. In a plane, z may be left out.

    Example:
        >>> probe = si.Probe(bar.mesh, [(0.1, 0.2, 0.3), (0.5, 0.5, 1.0)])
        >>> probe(ufl.SpatialCoordinate(bar.mesh)[2]).real.round(9).tolist()
        [0.3, 1.0]
    """

    def __init__(self, mesh: Mesh, points: npt.ArrayLike) -> None:
        self._single = np.ndim(points) == 1
        self._locate(mesh, checked_points(mesh, points))

    def _locate(self, mesh: Mesh, points: Array) -> None:
        (location := Location(mesh, points, snap=True)).require_all()
        self._location, self._holders = location, location.first()
        self._nodes = geometry_dofmap(mesh)[self._holders.cells]
        self._corners = mesh.geometry.x[self._nodes]

    def __call__(self, u: Field) -> Array:
        """Read a field at the points.

        Args:
            u: A Function or a UFL expression on the mesh.

        Returns:
            Its value at the one point, or a row for each point, on every rank.

        Example:
            >>> x = ufl.SpatialCoordinate(bar.mesh)
            >>> print(si.Probe(bar.mesh, (0.1, 0.2, 0.3))(x[0] * x[1]).real.round(9))
            0.02
        """
        mesh = self._location.mesh
        if global_any(mesh.comm, mesh.geometry.x[self._nodes] != self._corners):
            self._locate(mesh, self._location.points)
        values = _values(self._location, self._holders, u)
        return values[0] if self._single else values


class Slice(NamedTuple):
    """A field on a plane, as an image.

    Attributes:
        values: Rows from the bottom up; NaN outside the mesh.
        extent: Left, right, bottom and top.
        axes: The names of the horizontal and the vertical axis.
    """

    values: Array
    extent: tuple[float, float, float, float]
    axes: str


def sample_slice(
    u: Field,
    normal: str = "z",
    position: float | None = None,
    pixels: int = 300,
    *,
    box: npt.ArrayLike | None = None,
) -> Slice:
    """Sample a field on a plane, for ``imshow(values, origin="lower", extent=extent)``.

    Args:
        u: A Function, or a UFL expression, which is interpolated in each cell up to degree 3. A
            mesh of triangles is seen along the normal.
        normal: ``"x"``, ``"y"`` or ``"z"``.
        position: Of the plane along its normal; by default the middle of the box.
        pixels: Along each side of the image.
        box: The lowest and the highest corner of what to show; by default the mesh's.

    Returns:
        A named tuple of ``values``, with rows from the bottom up and NaN outside the mesh; their
        ``extent``; and the names of the two ``axes``. Every rank gets all of it.

    Example:
        >>> image = si.sample_slice(ufl.SpatialCoordinate(bar.mesh)[0], "z", pixels=2)
        >>> image.values.real.round(9).tolist(), image.axes
        ([[0.25, 0.75], [0.25, 0.75]], 'xy')
    """
    mesh, axis = mesh_of(u), "xyz".index(choice("normal", normal, ("x", "y", "z")))
    u, corners = as_function(mesh, u, 3), np.array(bounding_box(mesh.comm, mesh.geometry.x))
    if box is not None and len(corners := checked_points(mesh, box, "box")) != 2:
        raise ValueError("box must be two corners")
    low, high = np.sort(corners, axis=0)
    across, up = (k for k in range(3) if k != axis)
    steps = (np.arange(whole_number("pixels", pixels, 1)) + 0.5) / pixels
    points = np.empty((pixels, pixels, 3))
    middle = (low[axis] + high[axis]) / 2
    points[..., axis] = middle if position is None else finite_number("position", position)
    points[..., across] = low[across] + (high[across] - low[across]) * steps
    points[..., up] = low[up] + (high[up] - low[up]) * steps[:, None]
    if simplex_of(mesh).dim == 2 and position is None:
        points = lifted(mesh, points, axis)
    location = Location(mesh, points.reshape(-1, 3))
    values = _values(location, location.first(), u).reshape(pixels, pixels, *u.ufl_shape)
    extent = (float(low[across]), float(high[across]), float(low[up]), float(high[up]))
    return Slice(values, extent, "xyz".replace(normal, ""))
