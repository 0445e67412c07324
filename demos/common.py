"""What the demos share: meshes from Gmsh, and output from one rank."""

import contextlib
import itertools
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from matplotlib.figure import Figure

import dolfinx_sparseinv as si


def results_folder(name):
    folder = Path("results") / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def match_sides(period):
    """Ask Gmsh for the same mesh on the two sides that a vector maps onto each other."""
    dim, affine = gmsh.model.getDimension() - 1, np.eye(4)
    affine[:3, 3] = period
    centres = {t: gmsh.model.occ.getCenterOfMass(dim, t) for _, t in gmsh.model.getEntities(dim)}
    for first, second in itertools.permutations(centres, 2):
        if np.allclose(np.add(centres[first], period), centres[second]):
            gmsh.model.mesh.setPeriodic(dim, [second], [first], affine.ravel())


def generate(shapes, size, path, order=1, periods=(), scale=1.0):
    """Mesh what ``shapes(occ)`` builds, tagging each volume or plane region with its own number.

    The size of the cells is a number, or a function of x, y and z. The scale is in metres.
    """
    if MPI.COMM_WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        shapes(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for period in periods:
            match_sides(period)
        for dim, tag in gmsh.model.getEntities(gmsh.model.getDimension()):
            gmsh.model.addPhysicalGroup(dim, [tag], tag)
        if callable(size):
            gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, _: size(x, y, z))
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        else:
            gmsh.option.setNumber("Mesh.MeshSizeMin", size)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    return si.read_mesh(path, MPI.COMM_WORLD, scale, curved=order > 1)


def within(mesh, dim, low, high):
    """The cells or facets in a box, which may be flat."""
    low, high = np.reshape(low, (-1, 1)) - 1e-9, np.reshape(high, (-1, 1)) + 1e-9
    return dolfinx.mesh.locate_entities(mesh, dim, lambda x: ((low < x) & (x < high)).all(axis=0))


def rectangle(occ, low, high):
    """Between two corners that share one coordinate."""
    first, _ = np.flatnonzero(np.subtract(high, low))
    along = np.where(np.arange(3) == first, high, low)
    points = [occ.addPoint(*corner) for corner in (low, along, high, np.add(low, high) - along)]
    loop = occ.addCurveLoop([occ.addLine(points[k - 1], points[k]) for k in range(4)])
    return 2, occ.addPlaneSurface([loop])


def show(*words):
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


@contextlib.contextmanager
def picture(path, *inches):
    yield (figure := Figure(figsize=inches, layout="constrained"))
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=100)
