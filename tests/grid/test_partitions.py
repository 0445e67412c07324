"""Meshes that DOLFINx derives from others, against the same ones on one rank."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from meshes import COMM, PARTITIONS, box, build, plane
from support import approx, function, norm, space, times

import dolfinx_sparseinv as si

pytestmark = pytest.mark.filterwarnings("ignore:the electrodes")


def swirl(x):
    return np.array([1 + x[1], 2 * x[2] ** 2, x[0] - x[1]])


def submesh(seed, comm):
    """Half of a cube, or a random part of its cells with or without the ghosts."""
    points, cells = box(4, 4, 3)
    parent = build(points, cells, PARTITIONS[seed % 4], comm)
    chosen = np.random.default_rng(seed).random(len(cells)) < (0.4, 0.85)[seed % 2]
    if seed % 3 == 0:
        chosen = points[cells].mean(axis=1)[:, seed // 3 % 2] > 0.5
    local = np.flatnonzero(chosen[parent.topology.original_cell_index]).astype(np.int32)
    if seed % 5 == 0:
        local = local[local < parent.topology.index_map(3).size_local]
    inner = points[cells[chosen][0]]
    return dolfinx.mesh.create_submesh(parent, 3, local)[0], inner[:3].mean(axis=0)


def refined(seed, comm):
    mesh = build(*box(2, 2, 2), PARTITIONS[seed % 4], comm)
    mesh.topology.create_entities(1)
    edges = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[seed % 3] > -1)
    return dolfinx.mesh.refine(mesh, edges)[0], [0.31, 0.42, 0.57]


def numbers(mesh, point, folder):
    """One from each entry point that no numbering changes."""
    found, probe = [], si.Probe(mesh, point)
    for family in ("N1curl", "RT"):
        u = function(space(mesh, family), swirl)
        found.append(norm(mesh, times(si.inverse_mass_operator(u.function_space), u)))
        found.append(norm(mesh, times(si.assemble_inverse_mass(u.function_space, (1, 2, 3)), u)))
        found.append(norm(mesh, si.project(swirl, u.function_space)))
        found.append(norm(mesh, si.hodge_decomposition(u).exact))
    volumes = si.DualGrid(mesh).dual_volumes[: mesh.topology.index_map(0).size_local]
    found.append(mesh.comm.allreduce(volumes @ volumes))

    boundaries = {
        "a": si.Potential(plane(mesh, 2, 0.0), 1.0),
        "b": si.Potential(plane(mesh, 2, 1.0)),
    }
    for formulation in ("dsp", "mh", "sp"):
        for contrast in (20, 1e20):
            solution = si.PoissonProblem(
                mesh, lambda x, c=contrast: c ** (x[2] < 0.34), boundaries, None, formulation
            ).solve()
            found += [solution.power + 1, norm(mesh, solution.potential), probe(solution.potential)]
    si.write_vtu(
        folder / f"{mesh.comm.size}_{mesh.comm.bcast(COMM.rank)}.vtu", {"u": solution.potential}
    )
    written = meshio.read(folder / f"{mesh.comm.size}_{mesh.comm.bcast(COMM.rank)}.vtu")
    found.append(written.point_data["u"] @ written.points[:, 0])

    wave = si.MaxwellSolver(
        mesh, conductivity=lambda x: 1.0 * (x[1] > 0.7), pec=boundaries["a"].facets
    )
    wave.set_fields(E=swirl)
    wave.run(0.3)
    for u in (wave.E, wave.B):
        ghosts = u.x.array.copy()
        u.x.scatter_forward()
        assert np.allclose(ghosts, u.x.array, rtol=0, atol=1e-13)
    return [*found, wave.energy(), norm(mesh, ufl.curl(wave.E)), norm(mesh, wave.B)]


@pytest.mark.skipif(COMM.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize(
    ("derive", "seed"), [(submesh, seed) for seed in range(8)] + [(refined, 1), (refined, 3)]
)
def test_a_derived_mesh_gives_the_serial_answer(derive, seed, folder):
    ours, serial = (numbers(*derive(seed, comm), folder) for comm in (COMM, MPI.COMM_SELF))
    assert ours == approx(serial, 1e-6, 1e-9)


def test_a_probe_reads_a_submesh_and_follows_a_mesh_that_moves():
    mesh, point = submesh(3, COMM)
    probe, u = si.Probe(mesh, point), function(space(mesh, "Lagrange"), lambda x: x[0] ** 2)
    at_vertices = function(space(mesh, "Lagrange"), lambda x: x[0] + x[1])
    assert probe(at_vertices) == approx(point[0] + point[1], 1e-12)
    mesh.geometry.x[:, 0] = 1 - mesh.geometry.x[:, 0]
    assert probe(u) == approx(si.Probe(mesh, point)(u), 1e-12)
    assert probe(u) == approx((1 - point[0]) ** 2, 0, 0.02)


@pytest.mark.parametrize(("count", "joined"), [(1, 0), (2, 0), (300, 0), (300, 1), (40, 3)])
def test_tiny_and_disconnected_files_are_partitioned(folder, capfd, count, joined):
    points, cells = box(joined, joined, joined) if joined else (np.eye(4, 3), np.arange(4)[None])
    all_points = np.vstack([points + 2 * k for k in range(count)])
    all_cells = np.vstack([cells + len(points) * k for k in range(count)])
    if COMM.rank == 0:
        meshio.write_points_cells(folder / "parts.vtu", all_points, [("tetra", all_cells)])
    COMM.Barrier()
    mesh = si.read_mesh(folder / "parts.vtu", COMM).mesh
    volumes = si.DualGrid(mesh).dual_volumes[: mesh.topology.index_map(0).size_local]
    assert COMM.allreduce(volumes.sum()) == approx(count * (1 if joined else 1 / 6), 1e-12)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
def test_multigrid_coarsens_many_small_bodies_that_lie_on_several_ranks(formulation):
    points, cells = box(2, 1, 1)
    shifts = range(150)
    mesh = build(
        np.vstack([points + np.array([0, 2 * k, 0]) for k in shifts]),
        np.vstack([cells + len(points) * k for k in shifts]),
        "scattered-ghosted",
    )
    ends = {x: si.Potential(plane(mesh, 0, x), x) for x in (0.0, 1.0)}
    with si.PoissonProblem(mesh, 1.0, ends, formulation=formulation) as problem:
        assert problem.solve().power == approx(len(shifts), 1e-8)
