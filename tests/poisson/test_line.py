"""Transmission lines, against conformal maps."""

import numpy as np
import pytest
from dolfinx import fem
from guides import brick_guide, coupled_stripline_impedances, strip, stripline_impedance
from meshes import PARTITIONS, boundary, small
from scipy.constants import c, epsilon_0, mu_0
from support import approx

import dolfinx_sparseinv as si

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ETA = mu_0 * c


def layers(mesh, axis, position, below, above):
    u = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    u.interpolate(lambda x: np.where(x[axis] < position, below, above))
    return u


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_thin_stripline_lies_within_its_bounds(partition):
    # Walls four spacings from the strip change its impedance by exp(-8 pi).
    mesh, _, _ = brick_guide([[-4.5e-3, -5e-4, 5e-4, 4.5e-3], [-5e-4, 0, 5e-4]], 5e-4, partition)
    trace = lambda x: (abs(x[1]) < 1e-12) & (abs(x[0]) < 5.001e-4)  # noqa: E731
    line = si.transmission_line(mesh, trace, boundary(mesh), 2.2)
    exact, (lower, upper) = ETA / np.sqrt(2.2) * stripline_impedance(1, 1), line.impedance_bounds
    assert lower < exact < upper <= lower * (1 + 1e-4) and lower < line.impedance < upper
    assert line.effective_permittivity == approx(2.2, 1e-9)
    assert [line.inductance, line.capacitance] == approx(
        np.sqrt(2.2) / c * np.array([exact, 1 / exact]), 1e-4
    )


def test_two_strips_have_cohns_even_and_odd_impedances():
    mesh, _, _ = brick_guide([[-5, -1.1, -0.1, 0.1, 1.1, 5], [-0.5, 0, 0.5]], 0.5)
    strips = [strip(1, 0, 0, -1.1, -0.1), strip(1, 0, 0, 0.1, 1.1)]
    line = si.transmission_line(mesh, strips, boundary(mesh), tolerance=1e-3)
    even, odd = ETA * coupled_stripline_impedances(1, 0.2, 1)
    exact, (lower, upper) = (even + odd * np.array([[1, -1], [-1, 1]])) / 2, line.impedance_bounds
    assert (
        (lower < exact).all()
        and (exact < upper).all()
        and (upper - lower).max() <= 1e-3 * lower[0, 0]
    )
    assert line.inductance @ line.capacitance * c**2 == approx(np.eye(2), 0, 1e-9)
    assert line.capacitance[0, 1] < 0 < line.inductance[0, 1]


def test_a_strip_between_two_dielectrics_sees_their_mean():
    mesh, _, _ = brick_guide([[-4.5, -0.5, 0.5, 4.5], [-0.5, 0, 0.5]], 0.5)
    permittivity = layers(mesh, 1, 0, 9.0, 1.0)
    line = si.transmission_line(
        mesh, strip(1, 0, 0, -0.5, 0.5), boundary(mesh), permittivity, tolerance=1e-3
    )
    assert (
        line.impedance_bounds.lower
        < ETA / np.sqrt(5) * stripline_impedance(1, 1)
        < line.impedance_bounds.upper
    )
    assert line.effective_permittivity == approx(5, 1e-3)


def test_layers_of_both_materials_between_plates_are_exact():
    mesh, plates = small(2), [lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9]
    line = si.transmission_line(
        mesh,
        *plates,
        layers(mesh, 0, 0.5, 3.0, 1.0),
        layers(mesh, 0, 0.5, 1.0, 5.0),
        tolerance=1e-6,
    )
    assert [line.capacitance, line.inductance] == approx([1.5 * epsilon_0, 3 * mu_0], 1e-6)
    tensor = si.transmission_line(mesh, *plates, [[4.0, 0], [0, 9.0]], tolerance=1e-6)
    assert tensor.effective_permittivity == approx(4, 1e-6)


def test_what_is_no_line_or_cannot_be_bounded_is_refused():
    mesh, _, _ = brick_guide([[-2, -0.5, 0.5, 2], [-0.5, 0, 0.5]], 0.5)
    trace, walls = strip(1, 0, 0, -0.5, 0.5), boundary(mesh)
    with pytest.raises(
        RuntimeError, match=r"the tolerance 0\.0001 was not met: .* max_cells is 200"
    ):
        si.transmission_line(mesh, trace, walls, max_cells=200)
    with pytest.raises(ValueError, match="signal 1"):
        si.transmission_line(mesh, strip(1, 0, 0, -0.5, 2), walls)
    with pytest.raises(ValueError, match="mesh of triangles"):
        si.transmission_line(small(3), trace, walls)
    with pytest.raises(ValueError, match="is the relative one"):
        si.transmission_line(mesh, trace, walls, 2.2 * epsilon_0)
    with pytest.raises(ValueError, match="signals is empty"):
        si.transmission_line(mesh, {}, walls)
