"""Random guides, boards and boxes whose walls and dielectrics run into an absorbing layer."""

import itertools
import tempfile
from typing import Any, NamedTuple

import dolfinx
import gmsh
import numpy as np
from meshes import COMM, boundary, build, plane

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.media.pml_profile import LEAST_CELLS

KINDS = ["guide", "board", "box"]


class Structure(NamedTuple):
    mesh: Any
    arguments: dict
    layer: Any
    inner: np.ndarray
    crossing: float


def bricks(cuts, size, seed=1, *, slivers=False, comm=COMM):
    """The points and cells of a Gmsh mesh that conforms to the planes listed for each axis."""
    result = None
    if comm.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ, dim, parts = gmsh.model.occ, len(cuts), []
        for spans in itertools.product(*map(itertools.pairwise, cuts)):
            low, extent = np.array(spans)[:, 0], np.diff(spans).ravel()
            tag = occ.addBox(*low, *extent) if dim == 3 else occ.addRectangle(*low, 0, *extent)
            parts.append((dim, tag))
        if len(parts) > 1:
            occ.fragment(parts[:1], parts[1:])
        occ.synchronize()
        options = {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size, "Mesh.RandomSeed": seed}
        options["Mesh.Optimize"] = int(not slivers)
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.mesh.generate(dim)
        tags, x, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElementsByType(2 * dim - 2)[1].astype(np.int64) - 1
        result = x.reshape(-1, 3)[np.argsort(tags), :dim], cells.reshape(-1, dim + 1)
        gmsh.finalize()
    return comm.bcast(result)


def tube(seed, degree):
    """A round guide or a coaxial line along z, with straight or curved cells of size 1."""
    rng = np.random.default_rng([seed, degree])
    radius, depth = rng.uniform(1.2, 2.5), LEAST_CELLS[degree] * rng.uniform(1, 1.4)
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(f"{folder}/tube.msh")
        if COMM.rank == 0:
            gmsh.initialize(readConfigFiles=False)
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            parts = [
                (3, occ.addCylinder(0, 0, z, 0, 0, h, radius)) for z, h in ((0, 2), (2, depth))
            ]
            if seed % 2:
                parts = occ.cut(parts, [(3, occ.addCylinder(0, 0, 0, 0, 0, 99, radius / 2))])[0]
            occ.fragment(parts[:1], parts[1:])
            occ.synchronize()
            options = {"MeshSizeMax": 1, "MeshSizeFromCurvature": 8, "HighOrderOptimize": 1}
            for name, value in (options | {"ElementOrder": 1 + seed // 2 % degree}).items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            gmsh.write(path)
            gmsh.finalize()
        mesh = si.read_mesh(path, COMM, curved=True).mesh
    arguments = {"pec": boundary(mesh), "degree": degree, "local_steps": True}
    inner = np.array([[0.6 * radius, 0.8 * radius], [-0.1, 0.1], [0, 2]])
    return Structure(mesh, arguments, lambda x: x[2] > 2, inner, 2 + depth)


def structure(seed, kind, dim, degree):
    """Cells have the size 1, and light the speed 1. A guide runs along x; the last axis is up."""
    rng = np.random.default_rng([seed, KINDS.index(kind), dim, degree])
    depth = LEAST_CELLS[degree] * rng.uniform(1, 1.4)
    inner = rng.uniform(0.5, 1.5 if dim == 3 else 8, dim)
    cuts = [[-half - depth, -half, half, half + depth] for half in inner]
    height, relative = rng.uniform(0.15, 1.2), rng.choice([1, 2.2, 4.4, 9.8])
    if kind == "guide":  # from a slab thinner than a cell to several cells across
        cuts[1:] = [[0, rng.uniform(0.4, 7 if dim == 2 else 5)] for _ in cuts[1:]]
        height = cuts[-1][1] * rng.uniform(0.2, 0.8)
        cuts[-1] = [0, height, cuts[-1][1]] if relative > 1 else cuts[-1]
        height = height if relative > 1 else np.inf  # a loss ends only where the mesh conforms
    elif kind == "board":
        relative = max(relative, 2.2)
        cuts[-1] = [0, height, height + inner[-1], height + inner[-1] + depth]
        if dim == 3 and rng.random() < 0.5:  # between two walls
            cuts[1] = cuts[1][1:3]
    else:
        height = 0.0 if rng.random() < 0.5 else -np.inf  # half of it may be a dielectric
        cuts[-1] = sorted([*cuts[-1], 0.0]) if height == 0 else cuts[-1]
    if dim == 3:  # to be quick, most sides have a layer at just one end
        cuts = [
            each[1:] if np.isclose(each[1] - each[0], depth) and rng.random() < 0.85 else each
            for each in cuts
        ]
    slivers = rng.random() < 0.2
    mesh = build(*bricks(cuts, 1.0, seed + 1, slivers=slivers), "scattered-ghosted")
    box = np.array([[each[0], each[-1]] for each in cuts])
    for axis, each in enumerate(cuts):
        box[axis, 0] += depth * np.isclose(each[1] - each[0], depth)
        box[axis, 1] -= depth * np.isclose(each[-1] - each[-2], depth)
    arguments = {
        "permittivity": lambda x: np.where(x[dim - 1] < height, relative, 1.0),
        "pec": boundary(mesh) if kind != "box" or rng.random() < 0.5 else None,
        "degree": degree,
        "local_steps": bool(slivers or rng.random() < 0.5),
    }
    if kind == "board" and rng.random() < 0.5:  # a strip that runs through the layer
        strip = plane(mesh, dim - 1, height)
        if dim == 3:
            half = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < box[1].mean() + 0.5)
            strip = np.intersect1d(strip, half)
        arguments["pec"] = np.union1d(arguments["pec"], strip)
    if rng.random() < 0.2:
        sigma = 10 ** rng.uniform(-3, 1)
        arguments["conductivity"] = lambda x: sigma * (x[dim - 1] < height)

    def layer(x):
        return ((x[:dim] < box[:, :1]) | (x[:dim] > box[:, 1:])).any(axis=0)

    return Structure(mesh, arguments, layer, box, max(each[-1] - each[0] for each in cuts))


def energies_after_a_click(case, crossings, *, passive=False):
    """Forty energies, after dipoles have struck all frequencies that the mesh has."""
    rng, dim = np.random.default_rng(0), len(case.inner)
    pulses = [si.Pulse(0, top) for top in (0.1, 0.4, 1.5)]
    dipoles = [
        si.Dipole(rng.uniform(*case.inner.T), rng.normal(size=dim), pulse) for pulse in pulses
    ]
    layer = si.AbsorbingLayer(case.layer, passive)
    wave = si.MaxwellSolver(case.mesh, layer=layer, current=dipoles, **case.arguments)
    energies = []
    for t in pulses[0].duration + np.linspace(0, crossings * case.crossing, 40):
        wave.run(t)
        energies.append(wave.energy())
    return np.array(energies)


def gain(energies):
    """The most energy in the last quarter of a run, over that in the second; 0 at rounding."""
    late = energies[30:].max()
    return late / energies[10:20].max() if late > 1e-12 * energies[0] else 0.0
