"""Frequencies and Q, against closed forms and against the dense eigenvalues of DOLFINx's forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from guides import brick_guide, strip
from meshes import PARTITIONS, boundary, build, plane, small, unstructured
from open_space import mie_pole, open_box
from scipy.constants import c, epsilon_0, mu_0
from structures import bricks
from support import approx, assembled, assert_passes_on, dense, integral, unconstrained

import dolfinx_sparseinv as si

# The UFL of DOLFINx 0.9 warns of any custom quadrature rule.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Applying str")

CUBE = np.sqrt(0.5)


def everywhere(x):
    return x[0] < np.inf


def left(x):
    return x[0] < 0.5


def poles(found):
    return 2 * np.pi * found.frequencies * (1j - 0.5 / found.Q)


def test_without_losses_they_are_the_cavity_modes(degree):
    mesh = small(3)
    options = {"pec": boundary(mesh), "permittivity": (1, 1.3, 1.7), "degree": degree}
    found, (angular, modes) = si.resonances(mesh, 3, **options), si.cavity_modes(mesh, 3, **options)
    assert 2 * np.pi * found.frequencies == approx(angular, 1e-9) and np.isinf(found.Q).all()
    for ours, theirs in zip(found.modes, modes, strict=True):
        assert ours.x.array == approx(theirs.x.array, 0, 1e-6)
    assert not found.partial_Q and found.participation(everywhere) == approx([1] * 3, 1e-12)


@pytest.mark.parametrize(("degree", "size", "error"), [(1, 0.1, 0.04), (2, 0.25, 0.01)])
def test_the_q_of_a_copper_cube_in_si_units(degree, size, error):
    mesh = unstructured("cube", size)
    parts = {
        "boundaries": si.Metal(boundary(mesh), 5.8e7),
        "media": si.LossTangent(everywhere, 1e-5),
    }
    found = si.resonances(
        mesh, 3, permittivity=epsilon_0, permeability=mu_0, degree=degree, **parts
    )
    walls = np.pi * np.sqrt(2) * mu_0 * c / (6 * np.sqrt(np.pi * CUBE * c * mu_0 / 5.8e7))
    assert found.frequencies == approx([CUBE * c] * 3, error / 8)
    assert found.partial_Q["metal 1"] == approx([walls] * 3, error)
    assert found.partial_Q["loss tangent 1"] == approx([1e5] * 3, 1e-3)
    assert approx(sum(1 / each for each in found.partial_Q.values()), 1e-12) == 1 / found.Q


def test_a_metal_lowers_the_frequency_by_half_its_bandwidth_and_each_wall_has_its_share():
    mesh, (floor, lid), sides = brick_guide([[0, 1], [0, 0.8], [0, 0.3]], 0.15)
    ideal = si.resonances(mesh, 1, pec=boundary(mesh)).frequencies
    found = si.resonances(
        mesh, 1, pec=sides, boundaries={"a": si.Metal(floor, 1e6), "b": si.Metal(lid, 4e6)}
    )
    assert ideal / found.frequencies - 1 == approx(0.5 / found.Q, 0.01)
    skin = np.sqrt(1 / (np.pi * ideal[0] * 1e6))
    assert [found.partial_Q[f"metal '{k}'"][0] for k in "ab"] == approx(
        [0.6 / skin, 1.2 / skin], 0.01
    )


def test_a_loss_in_one_half_parts_two_modes_of_one_frequency():
    mesh, _, _ = brick_guide([[0, 0.25, 0.75, 1], [0, 1]], 0.08)
    middle = lambda x: abs(x[0] - 0.5) < 0.25  # noqa: E731
    found = si.resonances(mesh, 2, pec=boundary(mesh), media=si.LossTangent(middle, 0.005))
    assert np.sort(found.participation(middle)) == approx([0.5, 0.5 + 1 / np.pi], 2e-3)
    assert approx(0.005 * found.participation(middle), 1e-3) == 1 / found.Q
    E = found.modes[0]
    assert integral(mesh, ufl.inner(E, E)) == approx(1, 1e-3)


def dense_poles(mesh, V, sigma, resistance, inductance):
    """All p of ``K + p G + p^2 M``, with a conducting wall at x = 0 and a sheet at x = 1."""
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    dx = si.lumped_measure(V)
    ds = ufl.ds(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    tangential = (ufl.inner(u, v) - ufl.dot(u, n) * ufl.inner(n, v)) * ufl.conditional(
        ufl.real(n[0]) > 0.5, 1, 0
    )
    forms = ufl.inner(ufl.curl(u), ufl.curl(v)) * dx, ufl.inner(u, v) * dx, tangential * ds
    free = unconstrained(V, plane(mesh, 0, 0.0))
    K, M, S = (dense(assembled(form))[np.ix_(free, free)] for form in forms)
    zero, G = 0 * M, sigma * M + S / resistance
    A = np.block([[zero, M], [-K - S / inductance, -G]])
    return scipy.linalg.eigvals(A, np.block([[M, zero], [zero, M]]))


@pytest.mark.parametrize("seed", range(12))
def test_no_mode_is_missed_and_none_is_invented(seed):
    rng, mesh = np.random.default_rng(seed), small(2, PARTITIONS[seed % 4])
    sigma, resistance, inductance = 10 ** rng.uniform([-4, -4, -1], [0, 3, 2])
    count, near = int(rng.integers(1, 14)), None if seed % 3 == 0 else 10 ** rng.uniform(-1.5, 0.4)
    sheet = si.Impedance(plane(mesh, 0, 1.0), resistance, inductance)
    found = si.resonances(
        mesh, count, near, conductivity=sigma, pec=plane(mesh, 0, 0.0), boundaries=sheet
    )
    p = dense_poles(mesh, found.modes[0].function_space, sigma, resistance, inductance)
    p = p[p.imag > np.maximum(-p.real, 1e-4)]
    p = p[np.argsort(abs(p - 2j * np.pi * (near or 0)))[:count]]
    assert poles(found) == approx(p[np.argsort(p.imag)], 1e-7)


@pytest.mark.parametrize("near", [None, 0.6])
@pytest.mark.parametrize("pole", ["Debye", "Lorentz", "Drude"])
def test_a_dispersive_filling(pole, near, degree):
    mesh = small(2)
    medium, epsilon = {
        "Debye": (si.Debye(everywhere, 1.0, 0.5), lambda p: 1 + 0.5 / (1 + p)),
        "Lorentz": (
            si.Lorentz(everywhere, 2, 0.1),
            lambda p: 1 + 4 / (4 + 0.05 * p / np.pi + (p / 2 / np.pi) ** 2),
        ),
        "Drude": (
            si.Drude(everywhere, 0.05, 0.2),
            lambda p: 1 + (0.1 * np.pi) ** 2 / (p**2 + 0.4 * np.pi * p),
        ),
    }[pole]
    options = {"pec": boundary(mesh), "degree": degree, "method": "piecewise"}
    exact = [
        scipy.optimize.newton(lambda p, k=k: p**2 * epsilon(p) + k**2, 0.8j * k, tol=1e-12)
        for k in si.cavity_modes(mesh, 8, **options)[0]
    ]
    exact = sorted(sorted(exact, key=lambda p: abs(p - 2j * np.pi * (near or 0)))[:3], key=np.imag)
    assert poles(si.resonances(mesh, 3, near, media=medium, **options)) == approx(exact, 1e-8)


@pytest.mark.parametrize("near", [None, 5e9])
@pytest.mark.parametrize("partition", ["slabs", "one-empty"])
def test_a_junction_across_a_capacitor_with_a_port(near, partition):
    """Plates of 0.1 mm are far smaller than the wavelength, and so a plain capacitor."""
    mesh, plates, _ = brick_guide([[0, 1e-4], [0, 1e-4], [0, 2e-5]], 3e-5, partition)
    C, L, shunt, R = 10 * epsilon_0 * 5e-4, 15e-9, 5e-15, 5e6
    parts = {
        "JJ": si.Impedance(plane(mesh, 0, 0), None, 5 * L, shunt / 5),
        "feed": si.Port(plane(mesh, 0, 1e-4), "+z", R),
    }
    options = {"permittivity": 10 * epsilon_0, "permeability": mu_0, "pec": np.concatenate(plates)}
    found = si.resonances(
        mesh, 1, near, boundaries=parts, media=si.LossTangent(everywhere, 1e-5), **options
    )
    omega, share = (L * (C + shunt)) ** -0.5, C / (C + shunt)
    assert found.frequencies == approx([omega / (2 * np.pi)], 3e-4)  # the plates have 8 pH
    assert found.partial_Q["port 'feed'"] == approx([omega * R * (C + shunt)], 1e-3)
    assert found.partial_Q["loss tangent 1"] == approx([1e5 / share], 1e-3)
    assert found.participation(everywhere) == approx([share], 6e-4)
    assert found.inductive_shares["impedance 'JJ'"] == approx([1], 6e-4)


@pytest.mark.parametrize(("passive", "errors"), [(False, (2e-3, 0.03)), (True, (2e-3, 0.08))])
def test_a_disk_in_open_space_has_mies_poles(passive, errors, folder):
    data = open_box(folder / "disk.msh", 2, (1, 1.3, 2), 1.5 + 1.5 * passive, (0.2, 0.4))
    layer = si.AbsorbingLayer(data.cells("layer"), passive)
    permittivity = data.material({"body": 9.0}, otherwise=1.0)
    found = si.resonances(data.mesh, 2, 0.31, permittivity=permittivity, media=layer)
    pole = mie_pole(2 + 0.02j, 3.0, 3, "disk")
    assert found.frequencies == approx([pole.real / (2 * np.pi)] * 2, errors[0])
    assert approx([pole.real / (2 * pole.imag)] * 2, errors[1]) == found.Q
    assert np.iscomplexobj(found.modes[0].x.array)


@pytest.mark.many_steps
def test_the_modes_of_the_layer_itself_are_no_resonances(folder):
    data = open_box(folder / "disk.msh", 2, (1, 1.3, 2), 1.5, (0.45, 0.45))
    with pytest.raises(RuntimeError, match="belong to the absorbing layer"):
        si.resonances(data.mesh, 1, 0.3, media=si.AbsorbingLayer(data.cells("layer")))


@pytest.mark.study
def test_a_sphere_in_open_space_has_mies_poles(folder):
    data = open_box(folder / "ball.msh", 3, (1, 1.7, 2.8), 3.6, (0.45, 1.25), untangle=True)
    permittivity = data.material({"body": 36.0}, otherwise=1.0)
    found = si.resonances(
        data.mesh, 3, 0.08, permittivity=permittivity, media=si.AbsorbingLayer(data.cells("layer"))
    )
    pole = mie_pole(0.51 + 0.005j, 6.0, 1, "TE")
    assert found.frequencies == approx([pole.real / (2 * np.pi)] * 3, 2e-3)
    assert approx([pole.real / (2 * pole.imag)] * 3, 0.03) == found.Q


@pytest.mark.filterwarnings("ignore:a mode near")  # the next one of the guide, at its cut-off
@pytest.mark.parametrize("detuning", [1.0, 1.05])
def test_a_plug_at_the_end_of_a_guide_rings_into_its_port(detuning):
    mesh, (port, end), walls = brick_guide([[0, 1], [0, 0.4, 0.6]], 0.03)

    def mismatch(f):
        outside, inside = 2j * np.pi * np.sqrt(np.array([1, 16]) * f**2 - 0.25)
        return inside / 16 * np.tanh(0.2 * inside) + outside

    exact = scipy.optimize.newton(mismatch, 0.95 + 0.05j)
    options = {"pec": np.union1d(end, walls), "permittivity": lambda x: 1 + 15.0 * (x[1] > 0.4)}
    found = si.resonances(mesh, 5, detuning * exact.real, boundaries=si.WavePort(port), **options)
    best = abs(poles(found) - 2j * np.pi * exact).argmin()
    assert found.frequencies[best] == approx(exact.real, 1e-3)
    assert found.Q[best] == approx(exact.real / (2 * exact.imag), 0.01)


def test_a_line_between_an_open_end_and_a_wave_port_of_another_impedance():
    mesh, (port, _), walls = brick_guide([[0, 0.1], [0, 0.3, 1.3]], 0.05)
    permittivity = lambda x: 1 + 8.0 * (x[1] > 0.3)  # noqa: E731
    for end in (si.WavePort(port), si.Absorbing(port), si.Port(port, "+x", 0.1)):
        found = si.resonances(mesh, 2, 0.24, pec=walls, boundaries=end, permittivity=permittivity)
        assert poles(found) == approx((np.log(0.5) + 2j * np.pi * np.array([1, 2])) / 6, 1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"count": 0}, ValueError, "count must be at least 1"),
        ({"count": 900, "conductivity": 0.1}, ValueError, "only .* modes of this mesh"),
        ({"near": -1}, ValueError, "near must be positive"),
        ({"near": 1e9, "conductivity": 0.1}, ValueError, "no mode of this mesh exceeds"),
        ({"pek": None}, TypeError, "no option 'pek'"),
        ({"media": si.AbsorbingLayer(left, passive=True)}, ValueError, "near which frequency"),
        ({"conductivity": 1e4}, (ValueError, RuntimeError), "oscillate|too lossy"),
    ],
)
def test_a_search_that_cannot_work_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        si.resonances(small(2), **{"count": 1, "degree": 1} | options)


@pytest.mark.study
@pytest.mark.one_rank
def test_these_hold_on_two_ranks():
    assert_passes_on(2, __file__)


@pytest.mark.many_steps
def test_a_shorted_guide_with_a_matched_port_has_no_resonance():
    mesh, (port, end), walls = brick_guide([[0, 1], [0, 1.3]], 0.12)
    with pytest.raises(RuntimeError, match="fewer than 1 resonances"):
        si.resonances(mesh, 1, 0.3, boundaries=si.WavePort(port), pec=np.union1d(end, walls))


def test_the_walls_q_does_not_depend_on_where_a_wave_port_is_matched():
    mesh, (port, end), walls = brick_guide([[0, 1], [0, 0.3, 0.4], [0, 0.6, 0.9]], 0.15)
    parts = [
        si.WavePort(port),
        si.Metal(np.union1d(end, walls), 1e8),
        si.PEC(strip(2, 0.6, 1, 0, 0.3)),
    ]
    with pytest.warns(UserWarning, match="the Q of mode 1 is rough"):
        found = [si.resonances(mesh, 1, near, boundaries=parts) for near in (0.6, 0.7)]
    assert found[0].partial_Q["metal 2"] == approx(found[1].partial_Q["metal 2"], 0.02)


@pytest.mark.parametrize("near", [None, 0.2])
@pytest.mark.parametrize("tangent", [1e-3, 0.02, 0.1, 0.5])
def test_a_loss_in_one_of_two_coupled_resonators(tangent, near):
    """A line whose two ends have a high permittivity, and so a pair of modes 3 % apart."""
    mesh, _, walls = brick_guide([[0, 0.1], [0, 0.2, 2.2, 2.4]], 0.025)
    permittivity = lambda x: 1 + 399.0 * (abs(x[1] - 1.2) > 1)  # noqa: E731
    lossy = si.LossTangent(lambda x: x[1] < 0.2, tangent)
    found = si.resonances(mesh, 3, near, media=lossy, pec=walls, permittivity=permittivity)

    def open_end(p):
        state = np.array([1, 0])
        for n, length in ((20 * np.sqrt(1 - 1j * tangent), 0.2), (1, 2), (20, 0.2)):
            c, s = np.cosh(p * n * length), np.sinh(p * n * length)
            state = [[c, s / n], [n * s, c]] @ state
        return state[1]

    exact = np.array([scipy.optimize.newton(open_end, p, x1=1.0001 * p) for p in poles(found)])
    assert abs(np.diff(exact)).min() > 1e-3
    assert 2 * np.pi * found.frequencies == approx(exact.imag, 1e-3)
    assert approx(-exact.imag / (2 * exact.real), 0.01) == found.Q


def test_a_cavity_with_a_very_narrow_gap_is_factorised():
    points, cells = bricks([[0, 0.4, 1], [0, 0.1, 1]], 0.1)
    points[:, 1] = np.interp(points[:, 1], [0, 0.1, 1], [0, 1e-4, 1])
    centres = points[cells].mean(axis=1)
    used, cells = np.unique(
        cells[(centres[:, 0] > 0.4) | (centres[:, 1] < 1e-4)], return_inverse=True
    )
    mesh = build(points[used], cells.reshape(-1, 3))
    with pytest.warns(UserWarning, match="rounding can hide"):
        found = si.resonances(mesh, 2, pec=np.setdiff1d(boundary(mesh), plane(mesh, 0, 0.0)))
    # The gap is a capacitor and the rest a coil. The flat cell at its mouth adds a little.
    assert found.frequencies[0] == approx(1 / (2 * np.pi * np.sqrt(0.4e4 * 0.6)), 0.03)


def test_a_metal_with_a_very_low_q_is_pointed_out():
    mesh, _, walls = brick_guide([[0, 0.01], [0, 1]], 0.05)
    with pytest.warns(UserWarning, match="metal 1 alone gives a Q of"):
        si.resonances(mesh, 1, boundaries=si.Metal(walls, 1e5))


@pytest.mark.many_steps
def test_a_strong_tangent_with_modes_that_are_decades_apart():
    """A shorted line with a large, lossy capacitor at its other end."""
    mesh, (_, end), walls = brick_guide([[0, 0.005], [0, 0.005, 1.005]], 0.0025)
    options = {"permittivity": lambda x: 1 + 2499.0 * (x[1] < 0.005), "pec": np.union1d(end, walls)}
    found = si.resonances(mesh, 2, media=si.LossTangent(lambda x: x[1] < 0.005, 0.3), **options)
    n = 50 * np.sqrt(1 - 0.3j)
    exact = [
        scipy.optimize.newton(lambda p: n * np.tanh(0.005 * n * p) * np.tanh(p) + 1, guess)
        for guess in (0.27j - 0.04, 3.16j - 0.01)
    ]
    assert poles(found) == approx(exact, 1e-3)
