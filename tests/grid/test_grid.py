"""The paper's geometric identities."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from meshes import COMM, PARTITIONS, arrays, build, unstructured
from support import constant, function, space

import dolfinx_sparseinv as si
from dolfinx_sparseinv.grid.neighbours import send


def pieces(grid, dim):
    """Vertices, primal vectors, dual vectors and boundary terms."""
    if dim == 1:
        return (
            grid.edge_vertices,
            grid.edge_vectors,
            grid.dual_face_vectors,
            grid.edge_boundary_terms,
        )
    return grid.face_vertices, grid.face_vectors, grid.dual_edge_vectors, grid.face_boundary_terms


def vertex_coordinates(mesh):
    mesh.topology.create_connectivity(0, 3)
    vertices = np.arange(len(mesh.topology.connectivity(0, 3).offsets) - 1, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, 0, vertices)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [1, 2])
def test_identities_on_a_cell_and_on_its_corners(dim, seed):
    points = np.random.default_rng(seed).standard_normal((4, 3))
    volume = abs(np.linalg.det(points[1:] - points[0])) / 6
    grid = si.DualGrid(build(points, np.array([[0, 1, 2, 3]]), comm=MPI.COMM_SELF))
    vertices, primal, dual, terms = pieces(grid, dim)
    assert np.allclose(dual.T @ primal, volume * np.eye(3), atol=1e-13)
    for corner in range(4):
        rows, places = np.nonzero(vertices == corner)
        product = primal[rows].T / (dim + 1) @ (dual[rows] + terms[rows, places])
        assert np.allclose(product, volume / 4 * np.eye(3), atol=1e-13)


def test_a_cell_has_the_papers_dual_edges_and_their_boundary_segments():
    mesh = build(
        np.random.default_rng(5).random((4, 3)), np.array([[2, 0, 1, 3]]), comm=MPI.COMM_SELF
    )
    grid, x = si.DualGrid(mesh), vertex_coordinates(mesh)
    corners = x[grid.face_vertices]
    centres = corners.mean(axis=1)
    outward = np.sign(np.sum((centres - x.mean(axis=0)) * grid.face_vectors, axis=1))[:, None]
    assert np.allclose(grid.dual_edge_vectors, outward * (centres - x.mean(axis=0)))
    ends = corners / 4 + corners.sum(axis=1, keepdims=True) / 4
    assert np.allclose(grid.face_boundary_terms, outward[:, None] * (ends - centres[:, None]))


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("dim", [1, 2])
def test_identity_on_every_dual_cell(dim, partition):
    mesh = unstructured("pierced", partition=partition)
    grid, vertex_map = si.DualGrid(mesh), mesh.topology.index_map(0)
    vertices, primal, dual, terms = (
        a[: mesh.topology.index_map(dim).size_local] for a in pieces(grid, dim)
    )
    names = vertex_map.local_to_global(np.arange(len(grid.dual_volumes), dtype=np.int32))
    sums = np.zeros((vertex_map.size_global, 3, 3))
    products = primal[:, None, :, None] / (dim + 1) * (dual[:, None] + terms)[:, :, None]
    np.add.at(sums, names[vertices], products)
    expected = grid.dual_volumes[:, None, None] * np.eye(3)
    assert np.allclose(COMM.allreduce(sums)[names], expected, atol=1e-15)
    assert COMM.allreduce(grid.dual_volumes[: vertex_map.size_local].sum()) == pytest.approx(0.91)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_ghost_rows_hold_the_serial_values(partition):
    def by_place(mesh):
        grid, x = si.DualGrid(mesh), vertex_coordinates(mesh)
        rows = [np.column_stack([x, grid.dual_volumes])]
        for dim in (1, 2):
            vertices, primal, dual, terms = pieces(grid, dim)
            sizes = np.sum(primal * dual, axis=1) + np.abs(terms).sum(axis=(1, 2))
            rows.append(np.column_stack([x[vertices].mean(axis=1), sizes]))
        return np.vstack(rows)

    serial = by_place(build(*arrays("cube", 0.5), comm=MPI.COMM_SELF))
    local = by_place(unstructured("cube", 0.5, partition))
    assert np.abs(local[:, None] - serial).max(axis=2).min(axis=1).max(initial=0) < 1e-14


def test_edge_vectors_are_oriented_as_nedelec_unknowns():
    mesh = unstructured(partition="scattered-ghosted")
    grid, V, field = si.DualGrid(mesh), space(mesh, "N1curl"), np.array([1.0, 2.0, -3.0])
    edges = mesh.topology.connectivity(3, 1).array
    unknowns = function(V, constant(field)).x.array[V.dofmap.list.ravel()]
    assert np.allclose(unknowns, grid.edge_vectors[edges] @ field)


def test_rows_reach_their_ranks_over_many_rounds():
    rng = np.random.default_rng(0)
    for _ in range(300):
        sources, targets = rng.integers(COMM.size, size=(2, rng.integers(8)))
        mine = np.flatnonzero(sources == COMM.rank)
        rows, origins = send(COMM, targets[mine], mine)
        expected = sorted(np.flatnonzero(targets == COMM.rank), key=sources.__getitem__)
        assert rows.tolist() == expected
        assert origins.tolist() == sources[expected].tolist()
