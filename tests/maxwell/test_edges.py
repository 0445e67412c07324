"""The correction at sharp edges of metal, against exact and converged values."""

import functools
import warnings

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
from meshes import COMM, PARTITIONS, arrays, boundary, build, plane, unstructured
from open_space import open_box
from scipy import optimize, spatial, special
from support import approx

import dolfinx_sparseinv as si

DEPTH = 0.5

#: The size of the cells at the edges, and its growth with the distance.
GRADINGS = [
    (0.17, 0.5),
    *(pytest.param(each, marks=pytest.mark.study) for each in [(0.1, 0.3), (0.13, 0.0)]),
]


@functools.cache
def extruded(dim, box, holes, sheets, size, growth, partition="scattered-ghosted"):
    """A rectangle less others, each as (x, y, width, height), with sheets as (x, y, width)."""
    found = None
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        parts, *cuts = ([(2, occ.addRectangle(x, y, 0, *sides))] for x, y, *sides in (box, *holes))
        for cut in cuts:
            parts = occ.cut(parts, cut)[0]
        ends = [[(x + k * width, y, 0) for k in (0, 1)] for x, y, width in sheets]
        tools = [(1, occ.addLine(*(occ.addPoint(*end) for end in each))) for each in ends]
        if dim == 3:
            parts, tools = (
                [e for e in occ.extrude(each, 0, 0, DEPTH) if e[0] == of] if each else []
                for each, of in ((parts, 3), (tools, 2))
            )
        occ.fragment(parts, tools)
        occ.synchronize()
        tips = [end[:2] for each in ends for end in each]
        tips += [(x + i * w, y + j * h) for x, y, w, h in holes for i in (0, 1) for j in (0, 1)]
        tips = np.array(
            [
                tip
                for tip in tips
                if (np.abs(np.subtract(tip, box[:2]) / box[2:] - 0.5) < 0.49).all()
            ]
        )
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, x, y, z, ___: min(size + growth * np.hypot(*(tips - (x, y)).T).min(), 0.3)
        )
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(dim)
        tags, x, _ = gmsh.model.mesh.getNodes()
        cells = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(2 * dim - 2)[1])
        found = x.reshape(-1, 3)[np.argsort(tags), :dim], cells.reshape(-1, dim + 1)
        gmsh.finalize()
    return build(*COMM.bcast(found), partition)


def on_sheet(mesh, x, y, width):
    def marker(p):
        return np.isclose(p[1], y) & (p[0] > x - 1e-9) & (p[0] < x + width + 1e-9)

    return dolfinx.mesh.locate_entities(mesh, mesh.topology.dim - 1, marker)


def metal(mesh, sheets, *, with_ends=False):
    """The sheets and the walls; the ends of the extrusion are magnetic unless asked for."""
    ends = [plane(mesh, 2, z) for z in (0, DEPTH) if mesh.topology.dim == 3 and not with_ends]
    walls = np.setdiff1d(boundary(mesh), np.concatenate([np.empty(0, np.int32), *ends]))
    return np.concatenate([walls, *(on_sheet(mesh, *each) for each in sheets)])


def lowest(mesh, pec, count=1, **options):
    return si.cavity_modes(mesh, count, pec=pec, degree=2, **options)[0]


GUIDES = {
    "fin": ((0, 0, 1.6, 1), (), ((0, 0.5, 0.9),)),
    "slot": ((0, 0, 1, 1.6), (), ((0, 0.8, 0.35), (0.65, 0.8, 0.35))),
    "ridge": ((0, 0, 1.6, 1), ((0.5, 0, 0.6, 0.6),), ()),
}


@functools.cache
def converged(name):
    """The cut-off, from plain cells of size 1e-3 at the edges, which err by a tenth of that."""
    mesh = extruded(2, *GUIDES[name], 1e-3, 0.25, "slabs")
    return lowest(mesh, metal(mesh, GUIDES[name][2]), edge_correction=False)[0]


@pytest.mark.one_rank
@pytest.mark.parametrize("grading", GRADINGS)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", GUIDES)
def test_a_guides_cut_off_keeps_under_a_quarter_of_its_error(name, dim, grading):
    mesh = extruded(dim, *GUIDES[name], *grading)
    pec = metal(mesh, GUIDES[name][2])
    before, after = (
        lowest(mesh, pec, edge_correction=on)[0] / converged(name) - 1 for on in (0, 1)
    )
    assert abs(after) < abs(before) / 4


@pytest.mark.parametrize("grading", GRADINGS)
def test_the_magnetic_singularity_of_an_l_shaped_cavity(grading):
    mesh = extruded(3, (-1, -1, 2, 2), ((0, -1, 1, 1),), (), *grading)
    pec, exact = boundary(mesh), np.sqrt(9.6397238440)  # Fox, Henrici and Moler's membrane
    before, after = (lowest(mesh, pec, edge_correction=on)[0] / exact - 1 for on in (False, True))
    assert abs(after) < abs(before) / 4


@pytest.mark.parametrize("is_half", [False, True])
def test_a_slit_disc_and_its_half_beside_a_magnetic_wall(is_half):
    """Its cells are straight, so the exact value is that of the circle with the same area."""
    radii, angles = np.arange(1, 9) / 8, np.arange(96) * np.pi / 48
    rings = [
        (r * np.exp(1j * angles[:: max(int(1.6 / r) // 3 * 3, 1 + (r < 1) * 2)])) for r in radii
    ]
    z = np.concatenate([[0], *rings]).round(12)
    z = z[z.imag >= 0] if is_half else z
    mesh = build(points := np.column_stack([z.real, z.imag]), spatial.Delaunay(points).simplices)
    pec = np.union1d(np.setdiff1d(boundary(mesh), plane(mesh, 1, 0)), on_sheet(mesh, 0, 0, 1))
    exact = optimize.brentq(lambda k: special.jvp(0.5, k), 0.5, 2) / np.sqrt(np.sinc(1 / 48))
    before, after = (lowest(mesh, pec, edge_correction=on)[0] / exact - 1 for on in (False, True))
    assert abs(after) < abs(before) / 4


@pytest.mark.parametrize("grading", GRADINGS)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.study)])
def test_a_striplines_capacitance_from_its_port(dim, grading):
    """Half of it, with the port in the plane of symmetry. Conformal mapping gives the exact one."""
    mesh = extruded(dim, (0, 0, 2.2, 1), (), strip := ((0, 0.5, 0.4),), *grading)
    side, frequencies = plane(mesh, 0, 0.0), np.array([0.02, 0.03, 0.04])
    below = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: x[1] < 0.5 + 1e-9)
    port = si.Port(np.intersect1d(side, below), "+y", 1.0)
    pec, modulus = np.setdiff1d(metal(mesh, strip), side), 1 / np.cosh(0.4 * np.pi)
    exact = 2 * special.ellipkm1(modulus**2) / special.ellipk(modulus**2) * DEPTH ** (dim - 2)
    errors = []
    for on in (False, True):
        S = si.s_parameters(mesh, frequencies, [port], pec=pec, edge_correction=on)[:, 0, 0]
        omega = 2 * np.pi * frequencies
        elastance = np.polyfit(omega**2, -omega * ((1 + S) / (1 - S)).imag, 2)[-1]
        errors.append(1 / (elastance * exact) - 1)
    assert abs(errors[1]) < abs(errors[0]) / 4


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mode_that_does_not_see_the_fin_is_spared(dim):
    mesh = extruded(dim, *GUIDES["fin"], 0.17, 0.5)
    found = lowest(mesh, metal(mesh, GUIDES["fin"][2]), 2)
    assert found[1] == approx(np.pi / 1.6, 2e-4)  # a cell's phase to the fourth, over 250


@pytest.mark.parametrize(("shape", "size"), [("shell", 0.3), ("coax", 0.4), ("torus", 0.25)])
def test_facets_of_a_smooth_surface_are_no_edges(shape, size):
    mesh = unstructured(shape, size, "scattered-ghosted")
    waves = [
        si.MaxwellSolver(mesh, pec=boundary(mesh), degree=2, edge_correction=on) for on in (0, 1)
    ]
    for wave in waves:
        wave.set_fields(E=(1, 2, 3), B=(3, 1, 2))
    assert waves[1].energy() == approx(waves[0].energy(), 1e-13)


def test_a_sheet_has_no_rim_at_a_wall_or_at_a_port():
    mesh = unstructured("line", 0.1, "slabs-ghosted")
    sheet, across = plane(mesh, 2, 0.1), plane(mesh, 0, 0.5)
    near, low = (
        dolfinx.mesh.locate_entities(mesh, 2, f)
        for f in (lambda x: x[0] < 0.51, lambda x: x[2] < 0.11)
    )
    ports = [si.Port(np.intersect1d(across, low), "+z", 1.0)]
    pec = np.concatenate([np.intersect1d(sheet, near), plane(mesh, 2, 0.0), plane(mesh, 0, 0.0)])
    S = [si.s_parameters(mesh, [0.3, 0.6], ports, pec=pec, edge_correction=on) for on in (0, 1)]
    assert S[1] == approx(S[0], 1e-12)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("shape", ["fin", "pierced"])
def test_any_partition_and_numbering_gives_the_serial_energy(shape, partition):
    (points, cells), energies = arrays(shape, 0.3), []
    shuffled = np.random.default_rng(0).permuted(cells, axis=1)[::-1]
    for mesh in (build(points, cells, comm=MPI.COMM_SELF), build(points, shuffled, partition)):
        fin = dolfinx.mesh.locate_entities(
            mesh, 2, lambda x: np.isclose(x[2], 0.5) & (abs(x[:2] - 0.5).max(axis=0) < 0.26)
        )
        for on in (False, True):
            wave = si.MaxwellSolver(
                mesh, pec=np.union1d(boundary(mesh), fin), degree=2, edge_correction=on, dt=1e-3
            )
            wave.set_fields(E=(1, 2, 3), B=(3, 1, 2))
            energies.append(wave.energy())
    assert energies[2:] == approx(energies[:2], 1e-11)
    assert abs(energies[1] / energies[0] - 1) > 1e-5


def box(dim):
    """Of sides 2 and 1, with a sheet from the left wall to its middle."""
    counts, sheet = (8, 4, 2)[:dim], (0, 0.5, 1)
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    return create(COMM, [[0] * dim, [2, 1, DEPTH][:dim]], counts), sheet


@pytest.mark.parametrize("dim", [2, 3])
def test_a_block_under_a_strips_end_keeps_its_resistance(dim):
    mesh, sheet = box(dim)
    side = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.51))
    S = si.s_parameters(
        mesh,
        [0.001, 0.1],
        [si.Port(side, "+y", 0.5 / (4 * 0.5 * DEPTH ** (dim - 2)))],
        conductivity=lambda x: 4.0 * ((abs(x[0] - 0.75) < 0.25) & (x[1] < 0.5)),
        pec=np.union1d(plane(mesh, 1, 0), on_sheet(mesh, *sheet)),
    )
    assert abs(S[0, 0, 0].real) < 2e-4  # the reactances count in second order


@pytest.mark.parametrize("kind", ["permittivity", "permeability", "conductivity", "media"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_rim_is_corrected_on_a_board_but_not_where_the_board_ends(dim, kind):
    mesh, sheet = box(dim)
    for end in (1, 2):

        def board(x, end=end):
            return (x[0] < end) & (x[1] < 0.5)

        given = si.Debye(board, 1.0, 3.0) if kind == "media" else lambda x: 1 + 3.0 * board(x)
        options, energies = {kind: given, "pec": on_sheet(mesh, *sheet), "degree": 2}, []
        for on in (False, True):
            wave = si.MaxwellSolver(mesh, edge_correction=on, dt=1e-3, **options)
            wave.set_fields(E=lambda x: x[:dim] ** 2 + 1)
            energies.append(wave.energy())
        assert (abs(energies[1] / energies[0] - 1) > 1e-10) == (end == 2)


def test_a_strip_far_narrower_than_its_cells_keeps_them_valid():
    x = np.array([0, 0.4, 0.499, 0.501, 0.6, 1])
    mesh = dolfinx.mesh.create_unit_square(COMM, 5, 6)
    mesh.geometry.x[:, 0] = np.interp(mesh.geometry.x[:, 0], np.arange(6) / 5, x)
    wave = si.MaxwellSolver(mesh, pec=metal(mesh, [(0.499, 0.5, 0.002)]), degree=2)
    wave.set_fields(E=lambda x: np.array([x[1], x[0] ** 2]))
    start = wave.energy()
    wave.step(200)
    assert 0 < start == approx(wave.energy(), 1e-11)


def test_losses_and_poles_are_corrected_as_the_permittivity_is():
    """With uniform ones every mode keeps its shape, and they act on it as on a plane wave."""
    mesh = extruded(2, *GUIDES["fin"], 0.17, 0.5)
    pec = metal(mesh, GUIDES["fin"][2])
    (omega,), (mode,) = si.cavity_modes(mesh, 1, pec=pec, degree=2)
    everywhere, probe = lambda x: x[0] > -1, si.Probe(mesh, [1.0, 0.55])
    media = [si.Drude(everywhere, frequency=0.2)]
    wave = si.MaxwellSolver(mesh, conductivity=0.1, pec=pec, degree=2, media=media)
    wave.set_fields(E=mode)
    wave.run(10.0)
    turn = np.sqrt(omega**2 + (0.4 * np.pi) ** 2 - 0.05**2)
    factor = np.exp(-0.5) * (np.cos(10 * turn) - 0.05 / turn * np.sin(10 * turn))
    tolerance = 10 * turn * (turn * wave.dt) ** 2 / 6  # the midpoint rule's lag of the phase
    assert abs(probe(wave.E) - factor * probe(mode)).max() < tolerance * abs(probe(mode)).max()


@pytest.mark.study
@pytest.mark.parametrize("direction", ["+z", "+x"])
def test_a_small_conducting_disc_scatters_as_its_polarisabilities_say(folder, direction):
    """Edge on, the magnetic one adds a quarter. Two frequencies remove the term in ``(ka)^2``."""
    data = open_box(folder / "a.msh", 3, (0.3, 0.5, 0.7), 2.4, (0.12, 0.7), disc=True)
    sizes, errors = np.array([0.3, 0.36, 0.42]), []
    frequencies = sizes / (0.6 * np.pi)
    exact = (
        (sizes / 0.3) ** 4 / (6 * np.pi) * (16 * 0.3**3 / 3) ** 2 * (1 + (direction == "+x") / 4)
    )
    for on in (False, True):
        wave = si.MaxwellSolver(
            data.mesh,
            boundaries=[si.PEC(data.facets("disc"))],
            media=[si.AbsorbingLayer(data.cells("layer"))],
            sources=[si.PlaneWave(direction, (0, 1, 0), si.Pulse(0.05, 0.4))],
            degree=2,
            local_steps=True,
            edge_correction=on,
        )
        monitor = si.SurfaceMonitor(wave, data.facets("probe"), frequencies)
        with warnings.catch_warnings(action="error"):
            wave.ring_down(1e-8)
        errors.append(np.polyfit(sizes**2, np.log(monitor.cross_section / exact), 1)[-1])
    assert abs(errors[1]) < abs(errors[0]) / 4
