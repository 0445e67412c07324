"""Where the command's picture looks, and its outlines."""

import numpy as np
import pytest
from meshes import COMM, PARTITIONS, unstructured
from support import approx, function, space, step

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli import framing
from dolfinx_sparseinv.grid.local import LocalGrid


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_picture_frames_a_small_dipole_and_outlines_an_interface(partition):
    mesh = unstructured("halves", 0.1, partition)
    grid, place = LocalGrid(mesh), np.array([0.3, 0.7, 0.4])
    dipole = si.PointSource([place - 0.01, place + 0.01], [1, -1])
    flux = si.PoissonProblem(mesh, source=dipole).solve().flux
    low, high = framing.frame_of(grid, [flux], []).box
    assert (low < place).all() and (place < high).all() and (high - low).max() < 0.5

    material = function(space(mesh, "DG"), step(2.0))
    segments = framing.outline(grid, framing.material_interfaces(grid, material), 2, 0.4321)
    assert abs(segments[..., 0] - 0.5).max(initial=0) < 1e-12
    assert COMM.allreduce(abs(np.diff(segments[..., 1])).sum()) == approx(1, 1e-12)
