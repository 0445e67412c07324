"""The geometry of the barycentric dual grid."""

import numpy as np
from dolfinx.mesh import Mesh

from .._types import Array
from ..elements.catalogue import Element, edge_form, flux_form
from .facets import closure
from .local import LocalGrid, global_indices
from .neighbours import fetch
from .numbering import Numbering


def cell_dual_vectors(grid: LocalGrid, form: Element) -> Array:
    """Return each cell's part of its entities' dual vectors, shape (cells, entities, 3)."""
    cell = grid.cell
    if form.dim == cell.dim:  # a triangle, as a face that its slab's dual edge crosses
        return np.multiply.outer(np.sign(grid.signed_volumes), [grid.plane.normal])
    if not form.is_flux:
        return cell.incidence[0] @ grid.gradients() * (grid.volumes / cell.size)[:, None, None]
    points = grid.x[grid.vertices.of_cells]
    points -= points[:, :1].copy()
    return grid.outward[..., None] * (points.mean(axis=1, keepdims=True) - points) / cell.dim


def _corner_dual_vectors(grid: LocalGrid, form: Element) -> Array:
    """Return `cell_dual_vectors` with the boundary terms: (cells, entities, vertices, 3)."""
    entities, size = grid.cell.entities[form.dim], grid.cell.size
    if not form.is_flux:
        far_end = grid.gradients()[:, entities[:, ::-1]]
        return far_end * np.array([[2], [-2]]) * (grid.volumes / size)[:, None, None, None]
    points = grid.x[grid.vertices.of_cells]
    return grid.outward[..., None, None] * (points[:, entities] - points[:, :, None]) / size


class DualGrid:
    """The barycentric dual of a mesh.

    Every array has a row for each vertex, edge or facet of this rank, ghosts included, in the
    mesh's local numbering. A row holds the complete value, whichever ranks own the cells around
    it. Edges and facets are oriented by ascending global vertex index, and that is also the
    order in which they list their vertices. Construction is collective; reading is not.

    Vectors have as many components as the mesh has coordinates. The facets of triangles are their
    edges, and a facet's vector is the edge's, turned clockwise. Volumes and areas are per unit
    depth.

    Args:
        mesh: A mesh of tetrahedra or triangles, with any ghost mode.

    Attributes:
        dual_volumes: Volume of each vertex's dual cell.
        edge_vertices: The two vertices of each edge.
        face_vertices: The vertices of each facet.
        edge_vectors: Vector along each edge.
        face_vectors: Area vector of each facet.
        dual_face_vectors: Area vector of each edge's dual face.
        dual_edge_vectors: Vector along each facet's dual edge.
        edge_boundary_terms: The paper's ``s``, shape ``(edges, 2, 3)``: what each vertex of an
            edge adds to the dual face vector. Zero off the boundary.
        face_boundary_terms: The paper's ``l``, shape ``(facets, 3, 3)``: what each vertex of a
            facet adds to the dual edge vector. Zero off the boundary.

    Example:
        >>> owned = bar.mesh.topology.index_map(0).size_local
        >>> volumes = si.DualGrid(bar.mesh).dual_volumes[:owned]
        >>> print(round(bar.mesh.comm.allreduce(volumes.sum()), 9))
        1.0
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        grid = LocalGrid(mesh)
        shares = np.repeat(grid.volumes[:, None] / grid.cell.size, grid.cell.size, axis=1)
        self.dual_volumes = self._summed(grid.vertices, shares)
        edges, facets = edge_form(grid.cell), flux_form(grid.cell)
        self.edge_vertices, self.edge_vectors = self._primal(grid, edges)
        self.face_vertices, self.face_vectors = self._primal(grid, facets)
        self.dual_face_vectors, self.edge_boundary_terms = self._dual(grid, edges)
        self.dual_edge_vectors, self.face_boundary_terms = self._dual(grid, facets)

    def _local(self, numbering: Numbering, values: Array) -> Array:
        indices = global_indices(self.mesh.topology.index_map(numbering.dim))
        return fetch(self.mesh.comm, values[: numbering.num_owned], indices)

    def _summed(self, numbering: Numbering, per_cell: Array) -> Array:
        sums = np.zeros((numbering.size, *per_cell.shape[2:]))
        np.add.at(sums, numbering.of_cells, per_cell)
        return self._local(numbering, sums)

    def _primal(self, grid: LocalGrid, form: Element) -> tuple[Array, Array]:
        numbering, width = grid.entities(form.dim), self.mesh.geometry.dim
        vertices = grid.vertices_of(numbering)
        names = self._local(numbering, grid.vertices.halo.global_indices()[vertices])
        local = self.mesh.topology.index_map(0).global_to_local(names.ravel())
        vectors = self._local(numbering, grid.entity_vectors(form, grid.x[vertices])[:, :width])
        return local.reshape(names.shape), vectors

    def _dual(self, grid: LocalGrid, form: Element) -> tuple[Array, Array]:
        numbering, width = grid.entities(form.dim), self.mesh.geometry.dim
        vectors = self._summed(numbering, cell_dual_vectors(grid, form)[..., :width])
        terms = self._summed(numbering, _corner_dual_vectors(grid, form)[..., :width])
        on_boundary = self._local(numbering, closure(grid.exterior, numbering))
        return vectors, (terms - vectors[:, None]) * on_boundary[:, None, None]
