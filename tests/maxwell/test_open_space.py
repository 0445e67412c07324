"""Dipoles, plane waves, poles and monitors, against series and formulas."""

import re

import dolfinx
import meshio
import numpy as np
import pytest
from meshes import COMM, arrays, boundary, build, plane, small
from open_space import cylinder_efficiency, open_box, sphere_efficiency
from scipy.special import h2vp, hankel2, jv, jvp
from structures import bricks
from support import approx, assert_passes_on

import dolfinx_sparseinv as si

study, one_rank = pytest.mark.study, pytest.mark.one_rank


def beyond(mesh, x):
    return dolfinx.mesh.locate_entities(mesh, mesh.topology.dim, lambda p: p[0] > x - 1e-9)


def solver(data, degree=2, **arguments):
    return si.MaxwellSolver(
        data.mesh, layer=si.AbsorbingLayer(data.cells("layer")), degree=degree, **arguments
    )


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    path = COMM.bcast(tmp_path_factory.mktemp("disk")) / "disk.msh"
    return open_box(path, 2, (0.3, 0.42, 0.55), 0.6, (0.06, 0.09))


SIZES = np.array([1.0, 1.5, 2.0])
BAND = SIZES / (2 * np.pi * 0.3)


@pytest.mark.parametrize("kind", ["dielectric", "lossy", "poles", "conductor"])
def test_a_cylinder_scatters_as_its_series_says(disk, kind):
    body, f = disk.cells("body"), BAND
    poles = [si.Drude(body, 0.5, 0.3), si.Lorentz(body, 1.5, 0.4, 2.0), si.Debye(body, 0.1, 0.7)]
    dispersive = (
        1 - 0.25 / (f**2 - 0.3j * f) + 4.5 / (2.25 - f**2 + 0.4j * f) + 0.7 / (1 + 0.2j * np.pi * f)
    )
    arguments, permittivities = {
        "dielectric": ({"permittivity": disk.material({"body": 4}, otherwise=1)}, [4] * 3),
        "lossy": ({"conductivity": disk.material({"body": 6}, otherwise=0)}, 1 - 3j / (np.pi * f)),
        "poles": ({"dispersion": poles}, dispersive),
        "conductor": ({"pec": disk.facets("skin")}, [None] * 3),
    }[kind]
    wave = solver(
        disk, incident=si.PlaneWave((3, 4), (-1.6, 1.2), si.Pulse(f[0], f[-1])), **arguments
    )
    monitor = si.SurfaceMonitor(wave, disk.facets("probe"), f)
    wave.ring_down(1e-5 if kind == "conductor" else 1e-7)  # its hollow rings for ever
    exact = [
        cylinder_efficiency(x, e and np.sqrt(e)) for x, e in zip(SIZES, permittivities, strict=True)
    ]
    print(kind, monitor.cross_section / 0.6 / exact - 1)
    assert monitor.cross_section / 0.6 == approx(exact, 0.01)
    if kind in ("dielectric", "conductor"):  # the optical theorem, which needs the phase too
        ahead = monitor.far_field((3, 4)) @ [-0.4, 0.3]
        assert -np.sqrt(8 / f / 2) * (ahead * np.exp(-1j * np.pi / 4)).real == approx(
            monitor.cross_section, 0.01
        )


@one_rank
@pytest.mark.filterwarnings("ignore:curved cells")
@pytest.mark.parametrize("kind", ["poles", "conductor"])
def test_degree_1_scatters_too(folder, kind):
    data = open_box(folder / "a.msh", 2, (0.3, 0.42, 0.55), 0.6, (0.025, 0.05))
    body = (
        {"dispersion": si.Debye(data.cells("body"), 0.1, 3.0)}
        if kind == "poles"
        else {"pec": data.facets("skin")}
    )
    wave = solver(
        data, 1, incident=si.PlaneWave((1, 0), (0, 1), si.Pulse(BAND[0], BAND[-1])), **body
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), BAND)
    wave.ring_down(1e-3 if kind == "conductor" else 1e-6)
    indices = np.sqrt(1 + 3 / (1 + 0.2j * np.pi * BAND)) if kind == "poles" else [None] * 3
    assert monitor.cross_section / 0.6 == approx(
        list(map(cylinder_efficiency, SIZES, indices)), 0.02
    )


def test_a_line_of_dipoles_at_a_vertex_and_its_field(disk, folder):
    vertex = min(COMM.allreduce([(np.hypot(*x[:2]), *x[:2]) for x in disk.mesh.geometry.x]))[1:]
    wave = solver(
        disk,
        permittivity=2.0,
        permeability=0.5,
        current=si.Dipole(vertex, (0, 3), si.Pulse(0.6, 1)),
    )
    field = si.FieldMonitor(wave, [0.6, 0.9])
    monitor = si.SurfaceMonitor(wave, disk.facets("probe"), [0.6, 0.9])
    wave.run(3.0)
    with pytest.warns(UserWarning, match="not decayed"):
        field.E()
    wave.ring_down()
    k = 2 * np.pi * monitor.frequencies
    assert monitor.power == approx(9 * 0.5 * k / 16, 0.01)
    assert monitor.directivity([(1, 0), (1, 1)]) == approx(np.array([[2, 1]] * 2), 0.01)
    probe, r = si.Probe(disk.mesh, np.add(vertex, (0.4, 0))), 0.4 * k[1]
    assert probe(field.B(1)) == approx(0.5 * 3j * k[1] / 4 * hankel2(1, r), 0.02)
    assert probe(field.E(1))[1] == approx(
        -0.5 * 3 * k[1] / 4 * (hankel2(0, r) - hankel2(1, r) / r), 0.02
    )
    field.write(folder / "fields.vtu")
    monitor.plot(folder / "pattern.png")
    assert "E_imag at 0.9" in meshio.read(folder / "fields.vtu").point_data
    assert (folder / "pattern.png").stat().st_size


@one_rank
@pytest.mark.parametrize(
    "half", [True, pytest.param(False, marks=study)], ids=["on a ground plane", "free"]
)
def test_a_dipoles_power_and_directivity(folder, half):
    data = open_box(
        folder / "a.msh",
        3,
        (0.1, 0.22, 0.32),
        0.5 / 0.7,
        (0.06, 0.15),
        half=half,
        order=1,
        core=0.02,
    )
    ground = data.facets("ymin") if half else None
    wave = solver(
        data,
        pec=ground,
        current=si.Dipole((0.01, 0, 0), (0, 1, 0), si.Pulse(0.2, 1.6)),
        local_steps=True,
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), [0.7, 0.9])
    wave.ring_down(1e-7)
    power = (2 * np.pi * monitor.frequencies) ** 2 / (12 * np.pi) * (1 + half)
    directivity = monitor.directivity([(1, 0, 0), (0, 1e-3, 1), (1, 1, 0)]) / (1 + half)
    print(monitor.power / power - 1, directivity)
    assert monitor.power == approx(power, 0.01)
    assert directivity == approx(np.array([[1.5, 1.5, 0.75]] * 2), 0.01)


@one_rank
@study
def test_a_sphere_of_index_2_and_a_drude_spheres_resonance(folder):
    assert [sphere_efficiency(x, 2.0) for x in (1, 2)] == approx([0.796830, 4.770440], 1e-6)
    data = open_box(folder / "a.msh", 3, (0.3, 0.42, 0.52), 0.6, (0.09, 0.19))
    light = si.PlaneWave((0, 0, 1), (1, 0, 0), si.Pulse(BAND[0], BAND[-1]))
    wave = solver(
        data, permittivity=data.material({"body": 4}, otherwise=1), incident=light, local_steps=True
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), BAND[::2])
    wave.ring_down(1e-5)
    print(efficiencies := monitor.cross_section / (np.pi * 0.09))
    assert efficiencies == approx([0.796830, 4.770440], 0.02)

    f = np.linspace(0.4, 0.7, 301)
    light = si.PlaneWave((0, 0, 1), (1, 0, 0), si.Pulse(0.1, 1.0))
    wave = solver(
        data, dispersion=si.Drude(data.cells("body"), 1.1, 0.2), incident=light, local_steps=True
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), f[::6])
    wave.ring_down(1e-5)
    exact = [sphere_efficiency(0.6 * np.pi * x, np.sqrt(1 - 1.21 / (x**2 - 0.2j * x))) for x in f]
    found = np.polynomial.Chebyshev.fit(f[::6], monitor.cross_section, 14)(f)
    print(f[found.argmax()], f[np.argmax(exact)])
    assert f[0] < f[found.argmax()] == approx(f[np.argmax(exact)], 0.01)


@one_rank
@pytest.mark.parametrize("passive", [False, True])
def test_a_coarse_sphere(folder, passive):
    """Three cells in the sphere's radius, and ``ka`` is 1."""
    data = open_box(folder / "a.msh", 3, (0.3, 0.45, 0.6), 1.5 if passive else 0.9, (0.14, 0.33))
    wave = si.MaxwellSolver(
        data.mesh,
        data.material({"body": 4}, otherwise=1),
        layer=si.AbsorbingLayer(data.cells("layer"), passive),
        incident=si.PlaneWave((0, 0, 1), (1, 0, 0), si.Pulse(0.1, 0.9)),
        degree=2,
        local_steps=True,
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), BAND[:1])
    wave.ring_down(1e-5)
    # Twice the layer's echo at a slant, since a power is a square.
    assert monitor.cross_section / (np.pi * 0.09) == approx(
        sphere_efficiency(1.0, 2.0), 0.05 if passive else 0.03
    )
    assert monitor.directivity((0, 0, 1)) > 1.5 > monitor.directivity((0, 0, -1))


@pytest.mark.parametrize("admittance", [0.0, 0.7])
def test_a_cylinder_with_a_magnetic_wall_or_an_impedance(disk, admittance):
    mesh = dolfinx.mesh.create_submesh(
        disk.mesh, 2, np.union1d(disk.cells("air"), disk.cells("layer"))
    )[0]
    skin, probe = (lambda x, r=r: np.isclose(np.hypot(x[0], x[1]), r) for r in (0.3, 0.42))
    wave = si.MaxwellSolver(
        mesh,
        boundaries=si.Impedance(skin, 1 / admittance) if admittance else None,
        layer=si.AbsorbingLayer(lambda x: abs(x).max(axis=0) > 0.55),
        incident=si.PlaneWave((3, 4), (-1.6, 1.2), si.Pulse(BAND[0], BAND[-1])),
        degree=2,
    )
    monitor = si.SurfaceMonitor(wave, probe, BAND)
    wave.ring_down(1e-6)
    n, z = np.arange(-15, 16)[:, None], SIZES
    terms = (jv(n, z) + 1j * admittance * jvp(n, z)) / (
        hankel2(n, z) + 1j * admittance * h2vp(n, z)
    )
    assert monitor.cross_section / 0.6 == approx(2 / z * (abs(terms) ** 2).sum(axis=0), 0.01)


def test_a_source_on_a_monitors_surface_is_pointed_out(disk):
    wave = solver(disk, current=si.Dipole((0.41, 0), (0, 1), si.Pulse(0.5, 0.9)))
    monitor = si.SurfaceMonitor(wave, disk.facets("probe"), [0.7])
    wave.ring_down(1e-5)
    with pytest.warns(UserWarning, match="a source touches the monitor's surface"):
        assert monitor.power > 0


@pytest.mark.parametrize("tells_its_duration", [True, False])
def test_ring_down_counts_the_peak_of_an_earlier_run(disk, tells_its_duration):
    pulse = si.Pulse(0.5, 1.5)
    wave = solver(
        disk, current=si.Dipole((0, 0), (0, 1), pulse if tells_its_duration else lambda t: pulse(t))
    )
    wave.run(25.0)
    wave.ring_down(1e-6)
    assert wave.t < 26


@pytest.mark.parametrize("passive", [False, True])
def test_a_layer_that_is_thin_for_a_monitor_is_pointed_out(disk, passive):
    wave = si.MaxwellSolver(
        disk.mesh, layer=si.AbsorbingLayer(disk.cells("layer"), passive), degree=2
    )
    with pytest.warns(UserWarning, match="thin for frequencies below") as caught:
        si.FieldMonitor(wave, [0.1, 1.0])
    (lowest,) = re.findall(r"below ([\d.]*\d)", str(caught[0].message))
    # The depth is marched through the cells, and is right to a small part of one.
    assert float(lowest) == approx(0.417 if passive else 0.167, 0.05)


def test_a_monitor_takes_up_new_materials(disk):
    wave = solver(disk, current=si.Dipole((0, 0), (0, 1), si.Pulse(0.5, 0.9)))
    monitor = si.SurfaceMonitor(wave, disk.facets("probe"), [0.7])
    wave.run(3.0)
    wave.update(permittivity=2.0)
    wave.reset()
    wave.ring_down(1e-7)
    assert monitor.power == approx(2 * np.pi * 0.7 / 16, 0.01)
    assert monitor.directivity((1, 0)) == approx(2.0, 0.01)


def test_fields_that_are_set_on_a_monitor_or_between_its_samples_are_pointed_out(disk):
    wave = solver(disk, current=si.Dipole((0, 0), (0, 1), si.Pulse(0.5, 0.9)))
    field = si.FieldMonitor(wave, [0.7])
    surface = si.SurfaceMonitor(wave, disk.facets("probe"), [0.7])
    wave.run(8.0)
    wave.set_fields(B=lambda x: np.exp(-9 * (x[0] ** 2 + x[1] ** 2)))
    wave.run(40.0)
    with pytest.warns(UserWarning, match="set on the monitor's surface"):
        assert surface.power > 0
    with pytest.warns(UserWarning, match="set between two samples"):
        field.E()


def test_poles_of_any_speed_are_stable_at_the_lossless_step(degree):
    mesh = small(2)
    cells, rng = beyond(mesh, 0.5), np.random.default_rng(0)
    poles = [
        kind(cells, *10 ** rng.uniform(-1, 4, 2)) for kind in (si.Drude, si.Lorentz, si.Debye) * 2
    ]
    wave = si.MaxwellSolver(
        mesh,
        dispersion=poles,
        dt=0.999 * si.MaxwellSolver(mesh, degree=degree).dt_limit,
        degree=degree,
    )
    wave.set_fields(E=lambda x: np.cos(9 * x[:2]))
    energies = [wave.energy()]
    wave.run(200 * wave.dt, lambda wave: energies.append(wave.energy()), every=10)
    assert np.diff(energies).max() < 1e-10 * energies[0]


def test_what_cannot_be_right_is_refused_or_pointed_out(disk):
    pulse, layer = si.Pulse(0.5, 1), si.AbsorbingLayer(disk.cells("layer"))
    light, coarse = si.PlaneWave((1, 0), (0, 1), pulse), build(*arrays("square", 0.3))
    for mesh, arguments, cause in (
        (
            coarse,
            {"layer": si.AbsorbingLayer(beyond(coarse, 0.5))},
            r"xmax is \d.\d cells deep.*needs 3",
        ),
        (disk.mesh, {"layer": si.AbsorbingLayer(disk.cells("body"))}, "must surround a box"),
        (disk.mesh, {"layer": layer, "permittivity": [[2, 1], [1, 2]]}, "diagonal tensor"),
        (disk.mesh, {"incident": light}, "needs an absorbing layer or wall"),
        (disk.mesh, {"incident": light, "layer": layer, "conductivity": 1.0}, "uniform, lossless"),
        (
            disk.mesh,
            {"incident": si.PlaneWave((1, 0), (1, 1), pulse), "layer": layer},
            "perpendicular",
        ),
        (
            disk.mesh,
            {"current": si.Dipole((9, 9), (1, 0), pulse)},
            r"dipole 1 at \(9, 9, 0\) is outside",
        ),
        (disk.mesh, {"current": si.Dipole((0, 0), (0, 0, 1), pulse)}, "in the plane"),
    ):
        with pytest.raises(ValueError, match=cause):
            si.MaxwellSolver(mesh, degree=2, **arguments)
    with pytest.warns(UserWarning, match="changes along the absorbing layer's depth"):
        solver(disk, permittivity=disk.material({"layer": 2}, otherwise=1))

    floor = plane(coarse := build(*bricks([[-1, 0, 1, 2], [0, 1]], 0.3)), 1, 0.0)
    ends = {"layer": si.AbsorbingLayer(lambda x: abs(x[0] - 0.5) > 0.5), "degree": 2}
    with pytest.raises(ValueError, match=r"a magnetic wall.*meets the layer"):
        si.MaxwellSolver(coarse, incident=light, pec=floor, **ends)
    with pytest.raises(ValueError, match="an impedance meets the layer"):
        upward = si.PlaneWave((0, 1), (1, 0), pulse)
        si.MaxwellSolver(coarse, incident=upward, boundaries=si.Impedance(floor, 1.0), **ends)
    bare = si.MaxwellSolver(
        disk.mesh, conductivity=disk.material({"body": 1}, otherwise=0), degree=2
    )
    monitor = si.SurfaceMonitor(bare, disk.facets("probe"), [0.8])
    bare.step()
    with pytest.raises(ValueError, match="all magnetic walls inside its surface"):
        monitor.far_field((1, 0))

    glass = disk.material({"body": 2}, otherwise=1)
    wave = solver(disk, permittivity=glass, current=si.Dipole((0, 0), (1, 0), pulse))
    with pytest.raises(ValueError, match="surface is open"):
        si.SurfaceMonitor(wave, plane(disk.mesh, 0, 0.55), [1.0])
    with pytest.raises(ValueError, match="runs through the absorbing layer"):
        si.SurfaceMonitor(wave, boundary(disk.mesh), [1.0])
    wave = solver(
        disk,
        conductivity=disk.material({"body": 0}, otherwise=0.1),
        current=si.Dipole((0, 0), (1, 0), pulse),
    )
    monitor = si.SurfaceMonitor(wave, disk.facets("probe"), [0.8])
    uncovered = si.FieldMonitor(wave, [1.6])
    wave.run(14.0)
    with pytest.raises(ValueError, match="far field needs one lossless medium"):
        monitor.far_field((1, 0))
    with pytest.raises(ValueError, match="does not cover the frequency"):
        uncovered.E()
    with pytest.raises(ValueError, match="before the run"):
        si.FieldMonitor(wave, [1.0])


@one_rank
@study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)
