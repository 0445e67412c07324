"""Reading without building a mesh, and comparing what was read with what was written."""

import re

import numpy as np
from writers import WRITERS, random_box

from dolfinx_sparseinv.io.child import read_apart
from dolfinx_sparseinv.io.formats.limits import Limits
from dolfinx_sparseinv.io.formats.loading import load

BOX = random_box(0)
VOLUMES, SURFACES = np.unique(BOX.tags).tolist(), np.unique(BOX.facet_tags).tolist()


def here(path, tag_array=None):
    """Read in this process, which is quick, and safe for the formats that we parse."""
    return load(path, path.parent, Limits(enforced=False), tag_array, None)


def apart(path, tag_array=None, facet_file=None):
    return read_apart(path, tag_array, facet_file, meanwhile=list)


def shapes(points, rows):
    return {frozenset(map(tuple, corners)) for corners in points[rows].round(6).tolist()}


def group(raw, dim, key):
    """The simplices with a name, or else with the number in it."""
    rows, pairs = (raw.cells, raw.cell_tags) if dim == 3 else (raw.facets, raw.facet_tags)
    tags = [tag for of, tag, name in raw.names if (of, name) == (dim, key)]
    tags = tags or [int(re.sub("^[sv]", "", str(key)))]
    return shapes(raw.points, rows[pairs[np.isin(pairs[:, 1], tags), 0]])


def assert_same(raw, mesh):
    assert len(np.unique(raw.cells)) == len(mesh.points)
    assert shapes(raw.points, raw.cells) == shapes(mesh.points, mesh.cells)
    for tag in np.unique(mesh.tags):
        assert group(raw, 3, f"v{tag}") == shapes(mesh.points, mesh.cells[mesh.tags == tag])
    for tag in np.unique(mesh.facet_tags):
        assert group(raw, 2, f"s{tag}") == shapes(mesh.points, mesh.facets[mesh.facet_tags == tag])
    assert len(raw.facet_tags) >= len(mesh.facet_tags)


def written(folder, name, mesh=BOX, change=None, **options):
    path = folder / name
    (WRITERS[name] if not options else options.pop("by"))(path, mesh, **options)
    if change:
        path.write_text(change(path.read_text()))
    return path
