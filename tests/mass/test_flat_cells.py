"""Flat cells and strong anisotropy, where the explicit block fails."""

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from meshes import PARTITIONS, arrays, boundary, box, build, unstructured
from scipy.spatial.transform import Rotation
from support import (
    FAMILIES,
    approx,
    assembled,
    dense,
    distance,
    mass,
    space,
    unconstrained,
    zero_on,
)

import dolfinx_sparseinv as si

KINDS = ["stretched", "sheared", "graded", "film", "anisotropic"]


def distorted(kind, seed):
    """A cube, a pad and a ground on it, and a material, with one of them distorted."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    structured = seed % 2 or kind in ("graded", "film")
    mesh = build(*(box(4, 4, 4) if structured else arrays("fin", 0.27)), PARTITIONS[seed % 4])
    pad = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: (x[2] == 1) & (x[0] < 0.6))
    ground = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] == 0)
    x, ratio, tensor = mesh.geometry.x, 10 ** rng.uniform(0.5, 3), np.eye(3)
    if kind == "stretched":
        x *= [1, ratio ** rng.uniform(-0.5, 0.5), 1 / ratio]
    elif kind == "sheared":
        x[:, seed % 2] += rng.uniform(2, 10) * x[:, 2]
    elif kind == "graded":
        x **= rng.uniform(1, 5, 3)
    elif kind == "film":
        x[:, 2] = np.interp(x[:, 2], [0, 0.25, 0.75, 1], [0, 0.5, 0.5 + 0.5 / ratio, 1])
    else:
        axes = Rotation.from_rotvec(rng.normal(size=3) * (seed > 0)).as_matrix()
        tensor = axes * [1, ratio ** rng.choice([0, 2]), ratio**2] @ axes.T
    return mesh, {"pad": si.Potential(pad, 1.0), "ground": si.Potential(ground)}, tensor


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_dsp_lies_within_or_near_the_bounds(kind, seed):
    mesh, boundaries, tensor = distorted(kind, seed)
    with si.PoissonProblem(mesh, tensor, boundaries) as problem:
        lower, upper = problem.bounds()
        assert 0.97 * lower < problem.solve().currents["pad"] < 1.03 * upper


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_no_mode_falls_far_below_nedelecs(kind, seed):
    mesh, _, tensor = distorted(kind, seed)
    V, walls = space(mesh, "N1curl"), boundary(mesh)
    free = np.ix_(*[unconstrained(V, walls)] * 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = dense(assembled(ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx))[free]
    galerkin = dense(
        mass(V, dolfinx.fem.Constant(mesh, tensor.astype(dolfinx.default_scalar_type)))
    )
    H = dense(si.assemble_inverse_mass(V, tensor, bcs=[zero_on(V, walls)]))[free]
    static = int(unconstrained(space(mesh, "Lagrange"), walls).sum())
    ours, nedelec = (
        np.sqrt(scipy.linalg.eigvalsh(stiffness, M)[static : static + 5])
        for M in (np.linalg.inv(H), galerkin[free])
    )
    assert np.all(ours > 0.85 * nedelec)


def test_a_film_adds_no_resonance_and_a_thin_pad_has_its_plate_capacitance():
    cube = build(*box(6, 6, 8))
    walls, z = boundary(cube), cube.geometry.x[:, 2]
    z[:] = np.interp(z * 8, [0, 3, 5, 8], [0, 0.5, 0.501, 1])
    assert si.cavity_modes(cube, 3, pec=walls)[0] == approx([np.pi * np.sqrt(2)] * 3, 0.03)

    points, cells = box(12, 12, 2)
    slab = build(points * [3, 3, 0.01], cells)
    pad, ground = (
        dolfinx.mesh.locate_entities_boundary(slab, 2, inside)
        for inside in (
            lambda x: (x[2] > 0.009) & (abs(x[:2] - 1.5) < 0.51).all(axis=0),
            lambda x: x[2] == 0,
        )
    )
    problem = si.PoissonProblem(slab, 1.0, {"a": si.Potential(pad, 1), "b": si.Potential(ground)})
    assert problem.solve().power == approx(100, 0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_hybrid_is_piecewise_on_flat_cells_and_average_warns(family):
    points, cells = box(3, 3, 3)
    V = space(build(points * [1, 1, 0.01], cells, "scattered-ghosted"), family)
    hybrid, piecewise = (
        dense(si.assemble_inverse_mass(V, method=m)) for m in ("hybrid", "piecewise")
    )
    with pytest.warns(UserWarning, match=r"dual cells, such as that at \(.*too flat"):
        average = dense(si.assemble_inverse_mass(V, method="average"))
    ratios = [scipy.linalg.eigvalsh(H, piecewise)[0] for H in (hybrid, average)]
    assert ratios[1] < 0.01 < 0.2 < ratios[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_partition_switches_the_same_dual_cells(family):
    spectra = [
        np.linalg.eigvalsh(
            dense(si.assemble_inverse_mass(space(unstructured(partition=each), family), (1, 1, 9)))
        )
        for each in PARTITIONS
    ]
    assert max(distance(each, spectra[0]) for each in spectra[1:]) < 1e-12
