"""Waves at degree 2, on straight and curved cells."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from meshes import PARTITIONS, boundary, by_gmsh, plane, small, unstructured
from support import (
    approx,
    assembled,
    assert_passes_on,
    dense,
    distance,
    function,
    gathered,
    norm,
    num_cells,
    order,
    random_tensors,
    step,
    unconstrained,
)

import dolfinx_sparseinv as si


def matrices(V, permittivity, reluctivity):
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), si.lumped_measure(V)
    curls = ufl.inner(reluctivity * ufl.curl(u), ufl.curl(v))
    return dense(assembled(ufl.inner(permittivity * u, v) * dx)), dense(assembled(curls * dx))


@pytest.mark.parametrize(("dim", "geometry"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_limit_modes_and_steps_are_those_of_dolfinx_matrices(dim, geometry):
    mesh = small(dim, PARTITIONS[geometry], geometry)
    epsilon, sigma, wall = random_tensors(mesh), random_tensors(mesh, 2), plane(mesh, 0, 0.0)
    mu = random_tensors(mesh, 1) if dim == 3 else epsilon[0, 0]
    V = fem.functionspace(mesh, si.element("N1curl", mesh.basix_cell(), 2))
    free = unconstrained(V, wall)
    M, K, S = (
        each[free][:, free]
        for each in (*matrices(V, epsilon, ufl.inv(mu)), matrices(V, sigma, ufl.inv(mu))[0])
    )
    squares = scipy.linalg.eigvalsh(K, M)
    frequencies, modes = si.cavity_modes(mesh, 3, epsilon, mu, wall, degree=2)
    assert frequencies**2 == approx(squares[squares > 1e-8][:3], 1e-8)
    e = gathered(modes[0]).real[free]
    assert [e @ M @ e, e @ K @ e] == approx([1, frequencies[0] ** 2], 1e-8)

    wave = si.MaxwellSolver(mesh, epsilon, mu, sigma, wall, degree=2)
    assert wave.dt_limit == approx(2 / np.sqrt(squares[-1]), 1e-9)
    wave.set_fields(E=function(V, start := np.sin(np.arange(len(free))) * free))
    e, dt = start[free], wave.dt
    force = -dt / 2 * K @ e
    for _ in range(5):
        e = np.linalg.solve(M + dt / 2 * S, (M - dt / 2 * S) @ e + dt * force)
        force -= dt * K @ e
    wave.step(5)
    assert distance(gathered(wave.E).real[free], e) < 1e-11


@pytest.mark.one_rank
@pytest.mark.study
def test_frequencies_converge_at_fourth_order_with_none_spurious():
    exact, rows = np.pi * np.sqrt([2] * 3 + [3] * 2 + [5] * 6), []
    for mesh in (unstructured(size=size) for size in (0.35, 0.25, 0.15)):
        found = si.cavity_modes(mesh, len(exact), pec=boundary(mesh), degree=2)[0]
        rows.append((abs(found / exact - 1).max(), num_cells(mesh)))
    print(rows, order(*zip(*rows, strict=True)))
    assert order(*zip(*rows, strict=True)) > 3.7 and rows[-1][0] < 1e-3


@pytest.mark.one_rank
@pytest.mark.study
def test_fields_converge_also_with_a_charge():
    """The second field is a gradient, which a current builds up as t squared."""
    rows = []
    for mesh in (unstructured(size=size) for size in (0.25, 0.16, 0.1)):
        x = ufl.SpatialCoordinate(mesh)
        s = [ufl.sin(np.pi * each) for each in x]
        mode, static = ufl.as_vector([0, 0, s[0] * s[1]]), ufl.grad(s[0] * s[1] * s[2])
        wave = si.MaxwellSolver(mesh, pec=boundary(mesh), degree=2)
        wave.set_fields(E=mode)
        wave.run(1.0)
        omega = np.sqrt(2) * np.pi
        errors = [norm(mesh, wave.E - mode * np.cos(omega), 6)]
        errors.append(
            norm(
                mesh,
                wave.B
                + ufl.as_vector([mode[2].dx(1), -mode[2].dx(0), 0]) * (np.sin(omega) / omega),
                6,
            )
        )
        wave = si.MaxwellSolver(
            mesh, pec=boundary(mesh), current=(static, lambda t: -2 * t), degree=2
        )
        wave.run(1.0)
        rows.append((num_cells(mesh), *errors, norm(mesh, wave.E - static, 6)))
    cells, *errors = np.transpose(rows)
    print(orders := [order(each, cells) for each in errors], errors)
    assert min(orders) > 1.8


@pytest.mark.parametrize("dim", [2, 3])
def test_energy_holds_over_ten_thousand_steps_and_through_an_update(dim):
    mesh = small(dim, order=2)
    wave = si.MaxwellSolver(mesh, step(4.0), pec=plane(mesh, 0, 0.0), degree=2)
    wave.set_fields(E=lambda x: np.cos(3 * x[:dim]), B=lambda x: np.sin(x[0] if dim == 2 else x))
    start = wave.energy()
    wave.step(10_000 if MPI.COMM_WORLD.size == 1 else 500)
    assert wave.energy() == approx(start, 1e-10)
    wave.run(wave.t + 0.3 * wave.dt)
    before = gathered(wave.E), gathered(wave.B)
    wave.update(permeability=2.0)
    assert distance(gathered(wave.E), before[0]) + distance(gathered(wave.B), before[1]) < 1e-11
    wave.E.x.array[:], wave.B.x.array[:] = 0, 0
    assert wave.energy() == 0


@pytest.mark.parametrize("name", ["strip", "guide"])
def test_a_pulse_leaves_through_an_absorbing_end(name):
    mesh = unstructured(name, 0.1, "one-empty")
    walls, outlet = np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, 0.15)), plane(mesh, 0, 6.0)
    wave = si.MaxwellSolver(mesh, 4.0, pec=walls, absorbing=outlet, degree=2)
    dim = mesh.geometry.dim

    def pulse(x):
        return np.exp(-((x[0] - 4.5) ** 2) / 0.15)

    across = 2 if dim == 2 else np.array([[0], [0], [2]])
    wave.set_fields(E=lambda x: np.eye(dim)[:, 1:2] * pulse(x), B=lambda x: across * pulse(x))
    start = norm(mesh, wave.B)
    wave.run(2.0)
    assert si.Probe(mesh, (5.5, 0.07, 0.07)[:dim])(wave.E)[1].real == approx(1, 0.02)
    wave.run(6.0)
    assert norm(mesh, wave.B) < 5e-3 * start


@pytest.mark.one_rank
def test_a_curved_ball_rings_at_the_zero_of_its_bessel_function(folder):
    mesh = si.read_mesh(by_gmsh(folder / "ball.msh", "ball", 0.3, 2), curved=True).mesh
    frequencies, _ = si.cavity_modes(mesh, 3, pec=boundary(mesh), degree=2)
    assert frequencies == approx([2.743707 / 0.6] * 3, 2e-3)


@pytest.mark.one_rank
@pytest.mark.study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)
