"""Gmsh geometry to a distributed mesh, for the demos."""

from pathlib import Path

from mpi4py import MPI

import gmsh

import dolfinx_sparseinv as si


def results_folder(name):
    folder = Path("results") / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def generate(shapes, size, path):
    """Mesh what ``shapes(occ)`` builds, tagging each volume with its own number."""
    if MPI.COMM_WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        shapes(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for dim, tag in gmsh.model.getEntities(3):
            gmsh.model.addPhysicalGroup(dim, [tag], tag)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    return si.read_mesh(path, MPI.COMM_WORLD)


def show(*words):
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)
