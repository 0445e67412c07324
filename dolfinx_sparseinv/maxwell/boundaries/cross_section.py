"""Scalar problems on a flat part of the boundary, with quadratic Lagrange elements."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array
from ...elements.basis import lagrange
from ...elements.simplex import SIMPLICES
from ...grid.bodies import components, least_joined
from ...grid.facets import closure
from ...grid.periodic import PeriodicGrid
from ...grid.splitting import cut_apart
from ...linalg.factorised import lowest
from ...linalg.matrices import PETScStack, from_blocks
from ...linalg.solver import Solver, factorisation
from ..operator import MaxwellOperator
from .port_shapes import TILT, flat_frame


class Conductors(NamedTuple):
    """The separate pieces of metal that a cross-section meets.

    Attributes:
        of_nodes: Which one each node of each facet lies on, or -1; shape (facets, nodes).
        outlines: The length of each in the section. In a plane mesh they are points, and all 1.
        centres: Of those outlines, shape (conductors, 3).
    """

    of_nodes: Array
    outlines: Array
    centres: Array


class CrossSection:
    """Some facets of the boundary, in the cells that a rank has. Its methods are collective.

    A *potential* has the shape (facets, nodes), and a *field* the shape (facets, points, 3).

    Args:
        operator: The discretisation of the volume.
        marks: The section's facets, shape (cells, facets).
        walls: The conducting facets, in the same shape. A potential may jump across them.
        name: What messages call it.

    Attributes:
        cells: That of each facet.
        normal: Of the section, in either sense.
        size: Its largest extent.
        centre: Its centroid.
        x: The quadrature points, less that.
        areas: What each point stands for; zero where another rank counts it.
        conductors: Those of the walls that it meets.
        is_open: Whether each node lies on a part of the rim that does not conduct.
    """

    def __init__(self, operator: MaxwellOperator, marks: Array, walls: Array, name: str) -> None:
        self._operator, grid, cell = operator, operator.grid, operator.grid.cell
        self._grid, self.comm = grid, grid.comm
        self.cells, self._facets = np.nonzero(marks)
        rule, weights = SIMPLICES[cell.dim - 1].quadrature(5)
        self._points = cell.on_facets(rule)
        x, vectors = grid.maps.on_facets(rule, self.cells, self._facets)
        lengths = np.linalg.norm(vectors, axis=2)
        self._weights = lengths * weights
        self.areas = self._weights * (self.cells < grid.num_cells)[:, None]
        normals = (vectors / lengths[..., None]).reshape(-1, 3)
        self.centre, self.normal, self.size = flat_frame(
            grid.comm, x.reshape(-1, 3), normals, self.areas.ravel(), f"{name} is not flat"
        )
        self.x = x - self.centre

        cuts = walls & ~grid.exterior
        self._numbering = cut_apart(grid, 0, cuts).joined(cut_apart(grid, 1, cuts))
        ends = np.vstack([cell.entities[0].repeat(2, axis=1), cell.entities[1]])
        in_facet = np.array([np.flatnonzero((ends != k).all(axis=1)) for k in range(cell.size)])
        self._local, self._ends = in_facet[self._facets], ends[in_facet[self._facets]]
        self._nodes = self._numbering.of_cells[self.cells[:, None], self._local]
        self._tabulate(in_facet)
        self._require_one_piece(name)
        self.conductors, self.is_open = self._find_rims(walls)

    def _tabulate(self, in_facet: Array) -> None:
        """Find the functions at the points, and their gradients along the section."""
        grid, basis = self._grid, lagrange(self._grid.cell, 2)
        self._values = np.empty((*self._weights.shape, in_facet.shape[1]))
        gradients = np.empty((*self._values.shape, 3))
        for facet, (points, nodes) in enumerate(zip(self._points, in_facet, strict=True)):
            chosen = self._facets == facet
            inverses = np.linalg.inv(grid.maps.jacobians(points, self.cells[chosen]))
            slopes = basis.derivative("grad").values(points)[:, nodes]
            gradients[chosen] = slopes @ inverses.swapaxes(2, 3)[..., : grid.cell.dim, :]
            self._values[chosen] = basis.values(points)[:, nodes, 0]
        self._gradients = gradients - (gradients @ self.normal)[..., None] * self.normal

    def _pieces(self, links: Array) -> Array:
        """Return a label of each vertex, which those share that some rows of vertices join."""
        halo = self._grid.vertices.halo
        return least_joined(halo, components(links, halo.size), halo.global_indices())

    def _require_one_piece(self, name: str) -> None:
        corners = self._grid.facet_vertices(self.cells, self._facets)
        count = len(set(self.comm.allreduce(np.unique(self._pieces(corners)[corners]).tolist())))
        if count > 1:
            raise ValueError(f"{name} is in {count} separate pieces; give each a port of its own")

    def _find_rims(self, walls: Array) -> tuple[Conductors, Array]:
        grid, dim = self._grid, self._grid.cell.dim
        ends = grid.vertices.of_cells[self.cells[:, None, None], self._ends]
        # A node's own entity is a vertex or an edge. Those that bound a facet are its ridges.
        tables = grid.vertices, grid.edges
        conducts = np.hstack([closure(walls, each)[each.of_cells[self.cells]] for each in tables])
        conducts = np.take_along_axis(conducts, self._local, axis=1)
        ridges = slice(dim, None) if dim == 3 else slice(dim)
        labels = self._pieces(np.ascontiguousarray(ends[conducts]))[ends[..., 0]]
        known = sorted(set(self.comm.allreduce(np.unique(labels[conducts]).tolist())))
        of_nodes = np.where(conducts, np.searchsorted(known, labels), -1)

        chosen = conducts[:, ridges] & (self.cells < grid.num_cells)[:, None]
        points = grid.cell_points[self.cells[:, None, None], self._ends]
        x, owners = grid.points[points[:, ridges][chosen]], of_nodes[:, ridges][chosen]
        lengths = np.linalg.norm(x[:, 1] - x[:, 0], axis=1) if dim == 3 else np.ones(len(x))
        moments = np.column_stack([lengths, lengths[:, None] * x.mean(axis=1)])
        sums = global_sum(self.comm, np.array([sum_by(owners, m, len(known)) for m in moments.T]))
        outlines = sums[0] if dim == 3 else np.ones(len(known))

        halo, nodes = self._numbering.halo, self._nodes[:, ridges]
        is_rim = halo.update(np.bincount(nodes.ravel(), minlength=halo.size))[nodes] == 1
        open_ends = self._ends[:, ridges] + 1
        open_ends *= (is_rim & ~conducts[:, ridges])[..., None]
        is_on = (self._ends[:, :, None, :, None] + 1 == open_ends[:, None, :, None]).any(axis=4)
        is_open = self._shared(is_on.all(axis=3).any(axis=2))
        centres = (sums[1:] / np.maximum(sums[0], 1e-300)).T
        return Conductors(of_nodes, outlines, centres), is_open

    def _shared(self, marks: Array) -> Array:
        """Return whether any facet marks each node, from marks in the shape of a potential."""
        is_marked = np.zeros(self._numbering.size, dtype=bool)
        is_marked[self._nodes[marks]] = True
        return self._numbering.halo.update(is_marked)[self._nodes]

    # Integrals

    def integral(self, values: Array) -> Array:
        """Return that of values of the shape (facets, points, ...)."""
        return global_sum(self.comm, np.tensordot(self.areas, values, axes=2))

    def gradient(self, potential: Array) -> Array:
        """Return a potential's gradient along the section. This is not collective."""
        return np.einsum("fqni,fn->fqi", self._gradients, potential)

    def values(self, potential: Array) -> Array:
        """Return a potential at the points, shape (facets, points). This is not collective."""
        return np.einsum("fqn,fn->fq", self._values, potential)

    def crosses_rim(self, vector: Array) -> bool:
        """Return whether a uniform field along a unit vector leaves the section anywhere."""
        terms = np.einsum("fqni,i,fq->fn", self._gradients, vector, self._weights)
        sizes = np.einsum("fqn,fq->fn", np.linalg.norm(self._gradients, axis=3), self._weights)
        net, gross = (sum_by(self._nodes, each, self._numbering.size) for each in (terms, sizes))
        return global_any(self.comm, (np.abs(net) > TILT * gross)[: self._numbering.num_owned])

    def load(self, current: Array) -> Array:
        """Return that of a surface current, in each block dof. This is not collective."""
        load = np.zeros(len(self._operator.fixed) + 1)  # the last takes the dofs of other ranks
        for facet, points in enumerate(self._points):
            chosen = self._facets == facet
            dofs, functions = self._operator.dof_functions(self.cells[chosen], points)
            loads = np.einsum("fqni,fqi,fq->fn", functions, current[chosen], self._weights[chosen])
            np.add.at(load, dofs, loads)
        return load[:-1]

    def corners(self) -> Array:
        """Return those of each facet, less the centre: (facets, dim, 3). This is not collective."""
        return self._grid.facet_corners(self.cells, self._facets) - self.centre

    def periods(self) -> Array:
        """Return the independent translations by which it goes on across periodic sides."""
        if not isinstance(grid := self._grid, PeriodicGrid):
            return np.empty((0, 3))
        jumps = grid.jumps(grid.facet_vertices(self.cells, self._facets), self.corners())
        spread, vectors = global_sum(self.comm, jumps.T @ jumps), grid.lattice()
        rests = vectors - vectors @ spread @ np.linalg.pinv(spread, 1e-10, hermitian=True)
        return vectors[np.linalg.norm(rests, axis=1) < TILT * np.linalg.norm(vectors, axis=1)]

    # Solves

    def _stiffness(self, tensors: Array) -> Array:
        fluxes = self._gradients @ tensors[:, None]
        return np.einsum("fqni,fqmi,fq->fnm", fluxes, self._gradients, self._weights)

    def _assemble(self, matrices: Array, is_free: Array) -> tuple[PETSc.Mat, Array]:
        """Return the facets' matrices summed on the free nodes, and the owned ones of those."""
        halo = self._numbering.halo
        owned = np.unique(self._nodes[is_free & (self._nodes < halo.num_owned)])
        rows = np.full(halo.size, -1)
        rows[owned] = np.arange(len(owned))
        first = self.comm.scan(len(owned)) - len(owned)
        columns = halo.update(np.where(rows < 0, -1, first + rows))[self._nodes]
        shape = len(owned), len(owned)
        return from_blocks(self.comm, shape, rows[self._nodes], columns, matrices), owned

    def _potential(self, owned: Array, values: Array) -> Array:
        everywhere = np.zeros(self._numbering.size)
        everywhere[owned] = values
        return self._numbering.halo.update(everywhere)[self._nodes]

    def static_potentials(self, tensors: Array) -> tuple[Array, Array]:
        """Put each conductor but the last at 1 in turn, in a medium of a tensor on each facet.

        Returns:
            The potentials, and the matrix of capacitances.
        """
        labels, matrices = self.conductors.of_nodes, self._stiffness(tensors)
        potentials = 1.0 * (labels == np.arange(len(self.conductors.outlines) - 1)[:, None, None])
        with PETScStack() as keep:
            matrix, owned = self._assemble(matrices, labels < 0)
            solver = keep(Solver(self.comm, factorisation("cholesky")))
            solver.ksp.setOperators(keep(matrix))
            for each in potentials:
                loads = np.einsum("fnm,fm->fn", matrices, each)
                loads = sum_by(self._nodes, loads, self._numbering.size)[owned]
                each -= self._potential(owned, solver.solve(loads))
        counted = self.cells < self._grid.num_cells
        energies = np.einsum(
            "afn,fnm,bfm,f->ab", potentials, matrices, potentials, counted, optimize=True
        )
        return potentials, global_sum(self.comm, energies)

    def eigenpotentials(
        self, tensors: Array, densities: Array, is_held: Array, count: int
    ) -> tuple[Array, Array]:
        """Solve ``-div(tensor grad u) = value density u``, with u zero on the held nodes.

        Returns:
            Up to so many of the lowest values above zero, and their potentials of unit energy.
        """
        traces = np.einsum("fii->f", tensors)[:, None] * np.ones(self.areas.shape[1])
        stiffness = self.integral(traces) / self.integral(np.ones(traces.shape))
        density = self.integral(densities[:, None] * np.ones(traces.shape[1]))
        density *= self.size**2 / self.integral(np.ones(traces.shape))
        masses = np.einsum(
            "fqn,fqm,fq,f->fnm", self._values, self._values, self._weights, densities
        )
        unit = self.size ** (self._grid.cell.dim - 3)  # so that the entries are about 1
        with PETScStack() as keep:
            K, owned = self._assemble(self._stiffness(tensors) / (stiffness * unit), ~is_held)
            M = self._assemble(masses / (density * unit), ~is_held)[0]
            # Each part between walls may have a constant, whose value is zero.
            values, vectors = lowest(keep(K), keep(M), count + len(self.conductors.outlines) + 1)
        chosen = np.flatnonzero(values > 1e-7)[:count]
        scales = 1 / np.sqrt(values[chosen] * stiffness * unit)
        potentials = [self._potential(owned, each) for each in vectors[chosen] * scales[:, None]]
        shape = len(chosen), *self._nodes.shape
        return values[chosen] * stiffness / density, np.reshape(potentials, shape)
