"""A few bad cells, stepped implicitly."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
from meshes import COMM, arrays, boundary, build, plane
from support import approx, distance, gathered, order

import dolfinx_sparseinv as si


@functools.cache
def with_a_sliver(dim, comm_size=COMM.size):
    """An inner vertex lies near the facet opposite it; in space, too near for a polynomial."""
    points, cells = arrays(*(("square", 0.12) if dim == 2 else ("cube", 0.25)))
    points, is_inner = points.copy(), (abs(points - 0.5) < 0.45).all(axis=1)
    vertex = np.flatnonzero(is_inner)[0]
    star = cells[(cells == vertex).any(axis=1)]

    def volumes(shift):
        x = points[star] + (star == vertex)[..., None] * shift
        return np.linalg.det(x[:, 1:] - x[:, :1])

    way = np.array([1, 0.3, 0.2])[:dim]
    points[vertex] += {2: 0.97, 3: 0.999}[dim] * way / (1 - volumes(way) / volumes(0 * way)).max()
    return build(points, cells, "scattered-ghosted", COMM if comm_size > 1 else MPI.COMM_SELF)


def started(mesh, **arguments):
    wave, dim = si.MaxwellSolver(mesh, method="piecewise", **arguments), mesh.geometry.dim
    wave.set_fields(E=lambda x: np.eye(dim)[:, 1:2] * np.sin(np.pi * x[:dim:2]).prod(axis=0))
    return wave


@pytest.mark.parametrize("dim", [2, 3])
def test_the_step_is_longer_and_the_energy_holds(degree, dim):
    mesh = with_a_sliver(dim)
    plain, wave = (
        started(mesh, pec=boundary(mesh), local_steps=each, degree=degree) for each in (False, True)
    )
    assert wave.dt_limit > 2.5 * plain.dt_limit
    wave = started(
        mesh, pec=boundary(mesh), local_steps=True, dt=0.9999 * wave.dt_limit, degree=degree
    )
    start = wave.energy()
    wave.step(2000 if COMM.size == 1 else 200)
    assert wave.energy() == approx(start, 1e-10)
    assert start == approx(plain.energy(), 0.05)
    alone = with_a_sliver(dim, 1)
    assert started(alone, pec=boundary(alone), local_steps=True, degree=degree).dt_limit == approx(
        wave.dt_limit, 1e-8
    )


def test_it_converges_to_the_plain_scheme_at_second_order_with_losses(degree):
    mesh = with_a_sliver(2)
    sheet = si.Impedance(plane(mesh, 0, 0.5), 2.0, 0.5, 0.1)
    arguments = {"conductivity": 0.7, "absorbing": plane(mesh, 0, 1.0), "boundaries": [sheet]}
    arguments["current"] = (lambda x: (x[1], 1 - x[0] ** 2), lambda t: np.sin(3 * t) ** 4)
    arguments["method"] = "piecewise"

    def final(**more):
        wave = si.MaxwellSolver(mesh, **arguments, **more, degree=degree)
        wave.run(1.0)
        return gathered(wave.E), wave.dt

    exact, (first, dt) = final()[0], final(local_steps=True)
    errors = [distance(each, exact) for each in (first, final(local_steps=True, dt=dt / 2)[0])]
    print(errors)
    assert order(errors, [1, 2], 1) > 1.7 and errors[0] < 5e-3


@pytest.mark.parametrize("conductivity", [1e-2, 1e7])
def test_losses_never_raise_the_energy(degree, conductivity):
    mesh = with_a_sliver(3)
    wave = started(
        mesh, conductivity=lambda x: conductivity * (x[0] > 0.2), local_steps=True, degree=degree
    )
    energies = [wave.energy()]
    wave.run(100 * wave.dt, lambda wave: energies.append(wave.energy()), every=5)
    assert np.diff(energies).max() < 1e-9 * energies[0]
