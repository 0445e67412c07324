"""Input that is accepted, but is unlikely to be what the user meant."""

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, boundary, box, build, ends, plane, unstructured
from support import COMPLEX, approx, dense, space

import dolfinx_sparseinv as si

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp"])
def test_electrodes_that_touch_at_different_potentials(formulation):
    mesh = unstructured(partition="scattered-ghosted")
    boundaries = ends(mesh) | {"lid": si.Potential(plane(mesh, 2, 1.0), 1.0)}
    problem = si.PoissonProblem(mesh, 1.0, boundaries, None, formulation)
    with pytest.warns(UserWarning, match=r"electrodes 'b' and 'lid' touch at \(1, 0, 1\)\. "):
        problem.solve()
    with pytest.warns(UserWarning, match="'a' and 'lid' touch"):
        problem.conductance_matrix(["a"])
    with pytest.raises(ValueError, match="'b' and 'lid' touch"):
        problem.bounds()
    assert abs(problem.solve({"b": 1.0}).power) < 1e-20
    with pytest.raises(ValueError, match=r"'a' and 'lid' touch.*dvp"):
        si.PoissonProblem(mesh, 1.0, boundaries, None, "dvp")


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
def test_a_floating_electrode_that_touches_another(formulation):
    mesh = build(*box(4, 2, 2), "one-empty")
    plate = dolfinx.mesh.locate_entities(mesh, 2, lambda x: (x[1] == 0) & (x[0] < 0.51))
    problem = si.PoissonProblem(
        mesh, 1.0, ends(mesh) | {"plate": si.Floating(plate, 0.25)}, None, formulation
    )
    with pytest.warns(UserWarning, match="'a' and 'plate' touch"):
        assert sum(problem.solve().currents.values()) == approx(0, 0, 1e-9)
    with pytest.raises(ValueError, match="'a' and 'plate' touch"):
        problem.bounds()
    problem.boundaries["plate"].contact_resistance = 0.1
    problem.update()
    lower, upper = problem.bounds()
    assert lower * (1 - 1e-9) < problem.solve({"plate": 0.0}).power < upper * (1 + 1e-9)


def test_facets_that_are_empty_on_every_rank():
    mesh = unstructured(size=0.5)
    nothing = plane(mesh, 0, 2.0)
    for name, attempt in [
        ("pec", lambda: si.MaxwellSolver(mesh, pec=nothing)),
        ("absorbing", lambda: si.MaxwellSolver(mesh, absorbing=nothing)),
        ("pec", lambda: si.cavity_modes(mesh, 1, pec=nothing)),
        ("essential", lambda: si.hodge_laplacian(space(mesh, "RT"), essential=nothing)),
    ]:
        with pytest.warns(UserWarning, match=f"^{name} is empty") as caught:
            attempt()
        assert caught[0].filename == __file__


@pytest.mark.parametrize("through_a_sample", [False, True])
def test_a_current_or_a_source_narrower_than_a_cell(through_a_sample):
    mesh = build(*box(4, 4, 4))
    corner = (5 - np.sqrt(5)) / 20 / 4  # of a Gauss point of the first cells
    a, b = (3 * corner, 2 * corner) if through_a_sample else (0.375, 0.5)

    def wire(x):
        return 1e4 * (np.hypot(x[0] - a, x[1] - b) < 0.002)

    x = ufl.SpatialCoordinate(mesh)
    symbolic = ufl.conditional(ufl.real((x[0] - a) ** 2 + (x[1] - b) ** 2) < 0.002**2, 1e4, 0)
    expected = "current is too narrow" if through_a_sample else "current is zero wherever"
    for current in (
        (lambda x: (0, 0, wire(x)), np.cos),
        lambda x: (0, 0, wire(x)),
        lambda x, t: (0, 0, t * wire(x)),
        ufl.as_vector([0, 0, symbolic]),
    ):
        with pytest.warns(UserWarning, match=expected):
            si.MaxwellSolver(mesh, current=current).run(0.2)
    for source in (wire, symbolic):
        with pytest.warns(UserWarning, match="source is (too narrow|zero)"):
            si.PoissonProblem(mesh, 1.0, ends(mesh), source).solve()


def test_a_current_that_the_mesh_resolves_gets_no_warning():
    mesh = unstructured(size=0.2)

    def rod(x):
        return 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25)

    wave = si.MaxwellSolver(mesh, current=lambda x, t: (0, 0, rod(x) * (t > 0.1)))
    wave.run(0.3)
    assert wave.energy() > 0
    solution = si.PoissonProblem(mesh, 1.0, ends(mesh), rod).solve()
    assert sum(solution.currents.values()) == approx(-np.pi / 16, 0.05)


def test_a_mesh_in_single_precision(folder):
    found = []
    for real in (np.float32, np.float64):
        mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 4, dtype=real)
        scalar = np.result_type(real, np.complex64 if COMPLEX else np.float32)
        x = ufl.SpatialCoordinate(mesh)
        V = space(mesh, "RT")
        probe = si.Probe(mesh, [0.3, 0.4, 0.2])
        numbers = [np.trace(dense(si.assemble_inverse_mass(V, 1 + x[0])))]
        for formulation in ("dsp", "mh", "sp"):
            solution = si.PoissonProblem(mesh, 2.0, ends(mesh), x[1], formulation).solve()
            numbers += [solution.power, probe(solution.potential), probe(solution.flux)[0]]
        wave = si.MaxwellSolver(mesh, fem.Constant(mesh, scalar.type(2)), pec=boundary(mesh))
        wave.set_fields(E=lambda x: np.cos(x[[1, 2, 0]]), B=x)
        wave.step(3)
        wave.E.x.array[:] *= 2
        wave.step(3)
        numbers += [wave.energy(), probe(wave.B)[0], *si.cavity_modes(mesh, 1)[0]]
        numbers += [probe(si.hodge_decomposition(si.project(x, V)).exact)[0] + 1]
        si.write_vtu(folder / "fields.vtu", {"u": solution.potential, "E": wave.E})
        found.append([*numbers, meshio.read(folder / "fields.vtu").point_data["u"].sum()])
        COMM.Barrier()
    assert found[0] == approx(found[1], 1e-5)
