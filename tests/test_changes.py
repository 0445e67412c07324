"""What users write into, after a solver has read it."""

import re
import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, boundary, box, build, ends, unstructured
from support import approx, distance, function, gathered, on_one_rank, space

import dolfinx_sparseinv as si

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wavy(x):
    return np.cos(np.pi * x[[1, 2, 0]])


def changeable(mesh, kind):
    """A coefficient of 1, and what makes it 5."""
    constant = fem.Constant(mesh, dolfinx.default_scalar_type(1))
    cellwise = function(space(mesh, "DG"), lambda x: 1 + 0 * x[0])
    array, listed = np.ones(3), [1.0, 1.0, 1.0]
    coefficient, values = {
        "Constant": (constant, constant.value),
        "Function": (cellwise, cellwise.x.array),
        "expression": (constant * cellwise, constant.value),
        "array": (array, array),
        "callable": (lambda x: array[0] + 0 * x[0], array),
        "list": (listed, None),
    }[kind]
    return coefficient, lambda: listed.__init__([5.0] * 3) if values is None else values.fill(5)


KINDS = ["Constant", "Function", "expression", "array", "callable", "list"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_coefficient_is_pointed_out_and_taken_up(kind):
    mesh = unstructured(partition="one-empty")
    coefficient, change = changeable(mesh, kind)
    problem = si.PoissonProblem(mesh, coefficient, ends(mesh))
    assert problem.solve().power == approx(1, 1e-9)
    change()
    for stale in (
        lambda: problem.solve().power,
        lambda: problem.bounds().lower,
        lambda: problem.conductance_matrix(["a"]).item(),
    ):
        with warnings.catch_warnings(record=True, action="always") as said:
            assert stale() == approx(1, 1e-9)
        assert re.match(r"the coefficient changed.*update\(\)", str(said[0].message))
    problem.update()
    assert problem.solve().power == approx(5, 1e-9)


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp", "dvp"])
def test_a_moved_mesh_is_taken_up_with_no_new_topology(formulation, monkeypatch):
    mesh = unstructured(partition="slabs-ghosted")
    problem = si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation)
    mesh.geometry.x[:, 0] *= -2
    with pytest.warns(UserWarning, match="^the mesh changed"):
        problem.solve()
    monkeypatch.delattr("dolfinx_sparseinv.grid.local.LocalGrid.__init__")
    problem.update()
    assert problem.solve().power == approx(0.5, 1e-8)
    with pytest.raises(ValueError, match="not positive"):
        problem.update(coefficient=-1.0)
    assert problem.solve().power == approx(0.5, 1e-8)
    problem.update(coefficient=3.0)
    assert problem.solve().power == approx(1.5, 1e-8)


def test_a_change_on_one_rank_warns_on_all():
    mesh = build(*box(12, 12, 12))
    sigma = function(space(mesh, "DG"), lambda x: 1 + 0 * x[0])
    problem, wave = si.PoissonProblem(mesh, sigma, ends(mesh)), si.MaxwellSolver(mesh, 1.0, sigma)
    for _ in range(50):
        wave.step()
    sigma.x.array[on_one_rank([1], [])] = 2
    with pytest.warns(UserWarning, match="the coefficient"):
        problem.solve()
    with pytest.warns(UserWarning, match="the permeability"):
        wave.run(wave.t + 40 * wave.dt, lambda wave: None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["permittivity", "permeability", "conductivity"])
def test_a_wave_goes_on_in_the_new_material(kind, name):
    mesh = unstructured(size=0.5, partition="scattered-ghosted")
    coefficient, change = changeable(mesh, kind)
    wave = si.MaxwellSolver(mesh, pec=boundary(mesh), **{name: coefficient})
    wave.set_fields(E=wavy)
    wave.run(0.3)
    change()
    with pytest.warns(UserWarning, match=f"^the {name} changed"):
        wave.step()
    fresh = si.MaxwellSolver(mesh, pec=boundary(mesh), **{name: 5.0})
    fresh.set_fields(wave.E, wave.B)
    wave.update()
    assert wave.dt == approx(fresh.dt, 1e-6)
    wave.step(7)
    fresh.step(7)
    assert distance(gathered(wave.E), gathered(fresh.E)) < 1e-6


def test_a_wave_notices_its_mesh_and_its_current_and_keeps_a_given_step():
    mesh = unstructured(size=0.5)
    shape = function(space(mesh, "RT"), wavy)
    wave = si.MaxwellSolver(mesh, current=(shape, np.cos), dt=0.02)
    limit = wave.dt_limit
    mesh.geometry.x[:] *= 2
    shape.x.array[:] *= 3
    with pytest.warns(UserWarning, match="^the mesh and the current changed"):
        wave.energy()
    wave.update()
    assert (wave.dt, wave.dt_limit) == approx((0.02, 2 * limit), 1e-6)
    with pytest.raises(ValueError, match="stability limit"):
        wave.update(permittivity=1e-6)
    fresh = si.MaxwellSolver(mesh, current=(shape, np.cos), dt=0.02)
    wave.step(5)
    fresh.step(5)
    assert wave.energy() == approx(fresh.energy(), 1e-12)


@pytest.mark.parametrize("name", ["E", "B"])
@pytest.mark.parametrize("how", ["step", "run", "callback", "set_fields"])
def test_a_field_that_is_written_into_is_stepped(name, how):
    mesh, other = unstructured(size=0.5, partition="one-empty"), "EB".replace(name, "")
    wave, reference = si.MaxwellSolver(mesh, dt=0.02), si.MaxwellSolver(mesh, dt=0.02)
    reference.set_fields(**{name: wavy})

    def write(wave):
        u, owned = getattr(wave, name), getattr(wave, name).x.index_map.size_local
        u.x.array[:owned] = function(u.function_space, wavy).x.array[:owned]

    if how == "callback":
        wave.run(0.2, lambda wave: wave.t < 0.15 and write(wave), every=5)
    else:
        write(wave)
        assert not gathered(getattr(wave, other)).any()
        if how == "set_fields":
            wave.set_fields(**{other: (0, 0, 0)})
        wave.run(0.1) if how == "run" else wave.step(5)
    reference.step(5)
    assert wave.energy() == approx(reference.energy(), 1e-10)
    assert distance(gathered(wave.E), gathered(reference.E)) < 1e-10


def test_a_ufl_current_is_on_time_with_its_constant_and_pointed_out_without():
    mesh = unstructured(size=0.5)
    time = fem.Constant(mesh, dolfinx.default_scalar_type(0))
    current, probe = ufl.as_vector([0, 0, ufl.sin(time)]), si.Probe(mesh, [0.4, 0.5, 0.6])
    wave = si.MaxwellSolver(mesh, current=current, dt=0.02, time=time)
    wave.run(0.4)
    assert (probe(wave.E)[2], time.value) == approx((np.cos(0.4) - 1, 0.4), 1e-4)

    by_hand = si.MaxwellSolver(mesh, current=current, dt=0.02)
    for _ in range(20):
        time.value = by_hand.t + by_hand.dt / 2
        by_hand.step()
    assert probe(by_hand.E)[2] == approx(probe(wave.E)[2], 1e-12)
    time.value = by_hand.t
    with pytest.warns(UserWarning, match="half a step late.*time="):
        by_hand.step()
    with pytest.raises(TypeError, match="scalar Constant"):
        si.MaxwellSolver(mesh, current=current, time=COMM.size)
