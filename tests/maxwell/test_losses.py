"""Metals and loss tangents in time, against the attenuation of guides and lines."""

import numpy as np
import pytest
from guides import brick_guide, propagation, round_guide, strip
from meshes import PARTITIONS, boundary, plane, small, unstructured
from scipy.constants import c, epsilon_0, mu_0
from support import approx

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.boundaries.metal import _skin_branches
from dolfinx_sparseinv.maxwell.media.loss_tangent import _debye_poles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COPPER = 5.8e7


def everywhere(x):
    return x[0] < np.inf


@pytest.mark.parametrize("seed", range(20))
def test_the_fits_hold_over_any_band_with_passive_elements(seed):
    rng = np.random.default_rng(seed)
    low, tangent = 10 ** rng.uniform(-3, 14), 10 ** rng.uniform(-7, 0)
    band = low, low * 10 ** (4 * rng.uniform() ** 2 * (seed > 0))
    p = 2j * np.pi * np.geomspace(*band, 500)
    skin, poles = _skin_branches(band, "metal"), _debye_poles(tangent, band, "loss")
    assert abs(skin.at(p) * np.sqrt(p) - 1).max() < 3.1e-3
    epsilon = 1 + poles.at(p) / p
    assert abs(epsilon.imag / tangent + epsilon.real).max() < 3.1e-3
    assert (poles.at(1j * np.pi * sum(band))).imag == approx(0, 0, 1e-12 * band[1])
    assert np.min(skin.branches + poles.branches) >= 0 and poles.capacitance > -1


@pytest.mark.many_steps
def test_a_copper_guide_over_an_octave():
    a, b, length, frequencies = 22.86e-3, 10.16e-3, 0.02, np.linspace(7e9, 14e9, 8)
    mesh, ends, walls = brick_guide([[0, a], [0, b], [0, length]], 3.5e-3)
    parts = [*map(si.WavePort, ends), si.Metal(walls, COPPER)]
    S = si.s_parameters(
        mesh, frequencies, parts, permittivity=epsilon_0, permeability=mu_0, tolerance=1e-6
    )
    squares, skin = (c / (2 * a * frequencies)) ** 2, np.sqrt(np.pi * frequencies * mu_0 / COPPER)
    alpha = skin / (mu_0 * c * b) * (1 + 2 * b / a * squares) / np.sqrt(1 - squares)
    assert -np.log((abs(S[..., 0]) ** 2).sum(axis=1)) / (2 * length) == approx(alpha, 0.02)


@pytest.mark.parametrize("tangent", [0.0, 4e-4, 0.02])
@pytest.mark.many_steps
def test_a_lossy_coaxial_line_over_an_octave(tangent, folder):
    outer, inner, length, frequencies = 2e-3, 0.8e-3, 2e-3, np.linspace(6e9, 12e9, 5)
    mesh, ends, walls = round_guide(folder / "coax.msh", outer, length, 0.9e-3, inner)
    S = si.s_parameters(
        mesh,
        frequencies,
        [*map(si.WavePort, ends), si.Metal(walls, COPPER)],
        media=[si.LossTangent(everywhere, tangent)],
        permittivity=2.1 * epsilon_0,
        permeability=mu_0,
        tolerance=1e-6,
        drive=1,
    )[..., 0]
    skin, eta = np.sqrt(np.pi * frequencies * mu_0 / COPPER), mu_0 * c / np.sqrt(2.1)
    alpha = skin / (2 * eta * np.log(outer / inner)) * (1 / outer + 1 / inner)
    alpha += np.pi * frequencies * np.sqrt(2.1) / c * tangent
    assert -np.log(abs(S[:, 1])) / length == approx(alpha, 0.02)
    assert abs(S[:, 0]).max() < 2e-3


@pytest.mark.parametrize("kind", ["conductivity", "pole", "tangent"])
@pytest.mark.many_steps
def test_a_lossy_filling_is_part_of_the_ports_impedance(kind):
    mesh, ends, walls = brick_guide([[0, 1], [0, 0.5]], 0.08)
    frequencies = np.array([0.7, 0.8, 0.9])
    options, epsilon = {
        "conductivity": ({"conductivity": 2.0}, 1 + 1 / (1j * np.pi * frequencies)),
        "pole": (
            {"media": si.Debye(everywhere, 0.2, 2.0)},
            1 + 2 / (1 + 0.4j * np.pi * frequencies),
        ),
        "tangent": ({"media": si.LossTangent(everywhere, 0.1)}, 1 - 0.1j),
    }[kind]
    S = si.s_parameters(
        mesh, frequencies, [si.WavePort(e, modes=2) for e in ends], pec=walls, **options
    )
    passages = np.exp(-0.5 * propagation(frequencies, np.array([[0], [0.5]]), epsilon)).T
    assert abs(S[:, :2, :2]).max() < 1e-3
    errors = abs(S[:, 2:, :2] - passages[:, None] * np.eye(2))
    assert errors[1 if kind == "tangent" else ...].max() < 1e-3  # its real part is 1 only there


@pytest.mark.many_steps
def test_a_sheet_of_metal_has_a_skin_on_both_faces():
    mesh, ends, walls = brick_guide([[0, 0.5, 1], [0, 1]], 0.1)
    parts = [*(si.WavePort(end, modes=2) for end in ends), si.Metal(plane(mesh, 0, 0.5), 1e6)]
    with pytest.warns(UserWarning, match="metal 3 is a sheet inside the mesh"):
        S = si.s_parameters(mesh, [0.3], parts, pec=walls, tolerance=1e-6)[0]
    # With both plates grounded, each half is a line of 0.5 ohms with one skin in series.
    losses = np.linalg.eigvalsh(np.eye(2) - S[:, :2].conj().T @ S[:, :2])
    assert losses == approx([0, np.sqrt(np.pi * 0.3 / 1e6) / 0.5], 0.01, 1e-5)


def test_neither_shortens_the_step(degree):
    mesh, band = unstructured("cube", 0.3), (0.1, 1.0)
    walls, options = boundary(mesh), {"degree": degree, "method": "piecewise"}
    lossless = si.MaxwellSolver(mesh, pec=walls, **options)
    board = si.MaxwellSolver(
        mesh, pec=walls, media=si.LossTangent(everywhere, 0.03, band), **options
    )
    assert board.dt == approx(lossless.dt, 1e-9) and board.dt < board.dt_limit < lossless.dt_limit
    # The wall's capacitance is some hundred times that of the cells beside it.
    assert si.MaxwellSolver(mesh, boundaries=si.Metal(walls, 1e8, band), **options).dt == approx(
        lossless.dt, 1e-3
    )


def test_a_metal_has_the_corrected_edges_of_a_conductor():
    mesh, _, _ = brick_guide([[0, 0.5, 1], [0, 0.3, 0.6]], 0.1)
    fin, walls = strip(0, 0.5, 1, 0, 0.3), boundary(mesh)
    perfect = si.resonances(mesh, 1, boundaries=[si.PEC(fin), si.PEC(walls)])
    with pytest.warns(UserWarning, match="sheet inside"):
        wave = si.MaxwellSolver(
            mesh, boundaries=[si.Metal(fin, 1e10, (0.2, 0.5)), si.PEC(walls)], degree=2
        )
    wave.set_fields(E=(mode := perfect.modes[0]))
    wave.run(0.25 / perfect.frequencies[0])  # at which a mode's E passes through zero
    probe = si.Probe(mesh, [0.4, 0.45])
    assert abs(probe(wave.E)[1] / probe(mode)[1]) < 2e-3


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.many_steps
def test_the_energy_never_grows_at_the_limit_of_the_step(seed, degree):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    mesh, low = small(dim, PARTITIONS[seed % 4]), 10 ** rng.uniform(-2, 0)
    band = low, low * 10 ** rng.uniform(0, 1.5)
    options = {
        "boundaries": [si.Metal(lambda x: np.isclose(x[1] % 1, 0), 10 ** rng.uniform(5, 9), band)],
        "media": [si.LossTangent(lambda x: x[0] < 0.5, 10 ** rng.uniform(-3, -0.3), band)],
        "conductivity": lambda x: 0.1 * (x[0] > 0.3),
        "degree": degree,
        "local_steps": seed > 3,
    }
    wave = si.MaxwellSolver(mesh, dt=0.9999 * si.MaxwellSolver(mesh, **options).dt_limit, **options)
    wave.set_fields(E=lambda x: np.sin(40 * x[:dim] ** 2))
    energies = []
    wave.run(1000 * wave.dt, lambda wave: energies.append(wave.energy()), every=20)
    assert min(energies) > 0 and np.diff(energies).max() < 1e-12 * energies[0]


@pytest.mark.parametrize("part", ["metal", "tangent"])
@pytest.mark.many_steps
def test_a_mode_decays_in_time_as_its_q_says(part):
    mesh, band = unstructured("cube", 0.3), (0.5, 0.9)
    options = {
        "metal": {"boundaries": si.Metal(boundary(mesh), 1e6, band)},
        "tangent": {
            "pec": boundary(mesh),
            "media": si.LossTangent(lambda x: x[0] < 0.5, 0.005, band),
        },
    }[part]
    found, wave = si.resonances(mesh, 1, **options), si.MaxwellSolver(mesh, degree=2, **options)
    wave.set_fields(E=found.modes[0])
    wave.run(4 / found.frequencies[0])
    before = wave.energy()
    wave.run(14 / found.frequencies[0])
    assert np.log(before / wave.energy()) == approx(20 * np.pi / found.Q[0], 0.01)


@pytest.mark.many_steps
def test_a_frequency_beyond_the_band_and_a_poor_conductor_are_pointed_out():
    mesh, ends, walls = brick_guide([[0, 0.2], [0, 0.5]], 0.1)
    with pytest.warns(UserWarning, match="metal 3 holds from 0.1 to 0.2, and not at .* 0.4"):
        si.s_parameters(
            mesh, [0.2, 0.4], [*map(si.WavePort, ends), si.Metal(walls, 1e6, (0.1, 0.2))]
        )
    with pytest.warns(UserWarning, match="metal 1 is no good conductor"):
        si.MaxwellSolver(mesh, boundaries=si.Metal(walls, 10.0, (0.1, 0.2)))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda w: si.Metal(w, 1e6), ValueError, "metal 1 needs the frequencies"),
        (
            lambda w: si.Metal(w, 0.0, (1, 2)),
            ValueError,
            "conductivity of metal 1 must be positive",
        ),
        (lambda w: si.Metal(w, 1e6, (2, 1)), ValueError, "low <= high"),
        (lambda w: si.Metal(w, 1e6, 2.0), TypeError, "must be a pair"),
        (lambda w: si.Metal(w, 1e6, (1, 2), -1), ValueError, "permeability of metal 1"),
        (lambda w: si.LossTangent(everywhere, 0.01), ValueError, "needs the frequencies"),
        (lambda w: si.LossTangent(everywhere, -0.01, (1, 2)), ValueError, "between 0 and 1"),
        (lambda w: si.LossTangent(everywhere, 5, (1, 2)), ValueError, "as a conductivity"),
        (lambda w: si.LossTangent(everywhere, np.nan, (1, 2)), ValueError, "must be finite"),
    ],
)
def test_a_loss_that_cannot_hold_is_refused(make, error, message):
    part = make(boundary(mesh := small(2)))
    with pytest.raises(error, match=message):
        si.MaxwellSolver(mesh, **{"boundaries" if isinstance(part, si.Metal) else "media": part})
