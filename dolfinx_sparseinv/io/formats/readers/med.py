"""Salome's MED, by Gmsh, after a look for what Gmsh would pass over."""

from ..listing import Listing
from ..raw import Damage, Refusal
from ..source import Source
from . import by_gmsh


def _cell_counts(path: str) -> dict[str, int]:
    """The elements of the one mesh in a file, by MED's names of their types."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        meshes = file["ENS_MAA"]
        if len(meshes) != 1:
            raise Refusal(f"it holds {len(meshes)} separate meshes: {', '.join(list(meshes)[:9])}")
        (mesh,) = meshes.values()
        if mesh.attrs.get("REP", 0) or mesh.attrs.get("TYP", 0):
            raise Refusal("its mesh is a structured grid, or not in Cartesian coordinates")
        steps = [mesh] if "NOE" in mesh else list(mesh.values())  # version 2 has no steps
        if len(steps) != 1:
            raise Refusal(f"its mesh changes over {len(steps)} time steps")
        kinds = steps[0].get("MAI", {})
        if {"POE", "POG", "PO2"} & set(kinds):
            raise Refusal("it has polyhedra or polygons; they are not supported")
        if any("NOD" not in kind for kind in kinds.values()):
            raise Refusal("its cells are given by their faces (descending connectivity)")
        return {name: int(kind["NOD"].attrs["NBR"]) for name, kind in kinds.items()}


def read(source: Source) -> Listing:
    """Read a MED file. Groups of elements are tags."""
    path = source.stored(".med")
    try:
        counts = _cell_counts(path)
    except (OSError, KeyError, RuntimeError) as error:
        raise Damage(error) from None
    try:
        gmsh = by_gmsh.opened(source, path)
    except Damage as error:  # HDF5 has found it whole
        raise Refusal(
            f"Gmsh's MED library cannot read it, perhaps for its version: {error}"
        ) from None
    groups, names = by_gmsh.physical_groups(gmsh), by_gmsh.physical_names(gmsh)
    listing, count = by_gmsh.listed(gmsh, source, groups, names)
    if count != sum(counts.values()):
        raise Refusal(f"Gmsh reads only {count} of its elements, which are {counts}")
    return listing
