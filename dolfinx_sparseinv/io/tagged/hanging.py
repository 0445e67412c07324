"""Hanging and duplicated nodes, which leave a boundary inside a mesh."""

import numpy as np
from dolfinx.mesh import Mesh

from ..._collective import first_location, global_any, warn
from .contacts import MeshBoundary


def check_conformity(mesh: Mesh, name: str, *, strict: bool, scale: float = 1.0) -> None:
    """Refuse hanging nodes, and warn of parts that touch with no node in common. Collective.

    Args:
        mesh: Of simplices, with no ghost cells.
        name: What warnings call it.
        strict: Whether to refuse also parts that touch with other nodes on each side, and nodes
            that hang on a curved surface.
        scale: The factor by which its coordinates differ from those that messages give.
    """
    boundary, comm = MeshBoundary(mesh), mesh.comm
    vertices, x, hosts, is_twin = boundary.contacts()
    hangs = ~is_twin
    if not strict and global_any(comm, hangs):
        hangs &= boundary.are_joined(vertices, hosts)
    where = first_location(comm, x[hangs] / scale)
    near, points, chords = boundary.curved_contacts()
    if strict and not where:
        slits = np.vstack([boundary.slits(), points[boundary.are_joined(near, chords)]])
        where = first_location(comm, slits / scale)
    if where:
        raise ValueError(
            f"it has a hanging node at {where}, on a side of a cell that lacks it, which would be "
            "a crack; cells must meet face to face"
        )
    for chosen, what in ((is_twin, "are duplicated"), (~is_twin, "hang on other cells' sides")):
        if where := first_location(comm, x[chosen] / scale):
            warn(
                f"{name}: {boundary.count(vertices[chosen])} nodes {what}, such as {where}: parts "
                "that touch there are not joined, and no current passes between them"
            )
    if where := first_location(comm, points / scale):
        warn(
            f"{name}: two unlike meshes seem to lie on one curved surface, as at {where}: parts "
            "that touch there are not joined, and no current passes between them"
        )
