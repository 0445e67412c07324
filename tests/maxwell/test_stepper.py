"""The one stepper: fields side by side, and parts in any order."""

import dataclasses

import numpy as np
import pytest
from meshes import COMM, plane, small
from restarts import arguments, mesh_of
from support import distance

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.stepping.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: Some tens of steps, whose sums are taken in another order.
ROUNDING = 1e-11


def _difference(found, expected):
    largest = (abs(each).max(initial=0) for each in (found - expected, expected))
    return np.divide(*(COMM.allreduce(each, op=max) for each in largest))


@pytest.mark.parametrize(
    ("dim", "kind", "count"),
    [(2, "matched", 4), (2, "passive", 3), (2, "plane wave", 2), (3, "passive", 2)],
    ids=str,
)
def test_fields_side_by_side_are_those_of_separate_runs(dim, kind, count, degree):
    mesh, waves = mesh_of(dim, degree, 1), []
    for k in range(count):
        given = arguments(mesh, degree, kind)
        source = dataclasses.replace(given["sources"][0], waveform=lambda t, k=k: np.sin(t + k * t))
        waves.append(si.MaxwellSolver(mesh, **given | {"sources": source}))
    model, terms = waves[0].simulation.model, [wave.simulation.model.terms({}) for wave in waves]
    stepper = Stepper(model.operator, model.time_step, terms)
    for step in range(60):
        stepper.step(step * model.dt)
    for wave, field in zip(waves, stepper.fields, strict=True):
        wave.step(60)
        assert _difference(field.unknowns(), wave.simulation.field.unknowns()) < ROUNDING
        assert field.energy() == pytest.approx(wave.energy(), rel=ROUNDING)
    assert _difference(*(field.unknowns() for field in stepper.fields[:2])) > 0.01
    stepper.destroy()


@pytest.mark.parametrize("kind", ["matched", "passive", "plane wave"])
def test_the_order_of_the_parts_does_not_matter(kind, degree):
    mesh = mesh_of(2, degree, 1)
    given = arguments(mesh, degree, kind)
    given["sources"].append(si.Dipole((-0.4, 0.3), (1, 1), si.Pulse(0.05, 0.1)))
    turned = {name: given[name][::-1] for name in ("media", "sources")}
    turned["boundaries"] = dict(reversed(given["boundaries"].items()))
    first, second = si.MaxwellSolver(mesh, **given), si.MaxwellSolver(mesh, **given | turned)
    for wave in (first, second):
        wave.run(20.0)
    assert _difference(first.E.x.array, second.E.x.array) < ROUNDING
    assert distance(first.ports["feed"].voltage, second.ports["feed"].voltage) < ROUNDING


def test_each_shorthand_is_a_part_in_a_list(degree):
    mesh, pulse = small(2), si.Pulse(0.5, 1.0)
    wall, outlet = plane(mesh, 1, 0), plane(mesh, 0, 1)
    pole, dipole = si.Drude(lambda x: x[0] < 0.5, 0.3), si.Dipole((0.3, 0.4), (0, 1), pulse)
    short = {"pec": wall, "absorbing": outlet, "dispersion": pole, "current": dipole}
    lists = {"boundaries": [si.PEC(wall), si.Absorbing(outlet)], "media": [pole]}
    first = si.MaxwellSolver(mesh, degree=degree, **short)
    second = si.MaxwellSolver(mesh, degree=degree, sources=[dipole], **lists)
    for wave in (first, second):
        wave.run(3.0)
    assert _difference(first.E.x.array, second.E.x.array) < ROUNDING
