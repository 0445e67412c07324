"""Hexahedra, prisms, pyramids and quadrangles from files."""

import functools
import warnings

import meshio
import numpy as np
import pytest
import solids
from meshes import COMM
from reading import apart
from solids import measure, mixed, read, simplices, unbent
from support import approx
from writers import write_apart

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.io.cleaning import clean


def by_meshio(path, mesh, order=1, **options):
    solids.by_gmsh(source := path.with_suffix(".msh"), mesh, order, MshFileVersion=2.2, **options)
    given = meshio.read(source)
    write_apart(
        path,
        meshio.Mesh(given.points, given.cells, cell_data={"tag": given.cell_data["gmsh:physical"]}),
    )


def _gmsh(**options):
    return functools.partial(solids.by_gmsh, **options)


INCOMPLETE = {"order": 2, "SecondOrderIncomplete": 1}

#: Each with the options of its mesh, which lacks the shapes that Gmsh cannot write in it.
WRITERS = {
    "text.msh": (_gmsh(), {}),
    "binary22.msh": (_gmsh(MshFileVersion=2.2, Binary=1), {}),
    "complete.msh": (_gmsh(order=2), {}),
    "incomplete.msh": (_gmsh(**INCOMPLETE), {}),
    "cubic.msh": (_gmsh(order=3), {}),
    "cubic_edges.msh": (_gmsh(order=3, SecondOrderIncomplete=1), {"only": True}),
    "incomplete.med": (_gmsh(**INCOMPLETE), {}),
    "incomplete.vtk": (_gmsh(**INCOMPLETE), {"pyramids": False}),
    "complete.vtk": (_gmsh(order=2), {"only": True}),
    "incomplete.bdf": (
        _gmsh(**INCOMPLETE, SaveElementTagType=2, BdfFieldFormat=2),
        {"pyramids": False},
    ),
    "incomplete.unv": (_gmsh(**INCOMPLETE), {"pyramids": False}),
    "incomplete.inp": (_gmsh(**INCOMPLETE), {"pyramids": False}),
    "gmsh.mesh": (_gmsh(SaveElementTagType=2), {"only": True}),
    "meshio.vtu": (by_meshio, {}),
    "meshio.xdmf": (by_meshio, {}),
    "incomplete.xdmf": (functools.partial(by_meshio, **INCOMPLETE), {"only": True}),
    "faces.inp": (solids.abaqus, {}),
    "mfem.mesh": (solids.mfem, {}),
    "dolfin.xml": (solids.dolfin, {"only": True}),
    **{
        f"order{order}{suffix}": (functools.partial(write, order=order), {})
        for order in (1, 2)
        for suffix, write in {
            "": solids.elmer,
            ".vol": solids.netgen,
            ".mphtxt": solids.comsol,
            ".exo": solids.exodus,
        }.items()
    },
}


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("name", "dim"),
    [(name, dim) for name in WRITERS for dim in (2, 3) if dim == 3 or "vol" not in name],
)
def test_each_format_keeps_volumes_tags_and_curves(folder, name, dim):
    write, options = WRITERS[name]
    data = read(folder / name, write, mixed(dim, **options), curved=True)
    is_bent = geometry_dofmap(data.mesh).shape[1] > dim + 1
    assert is_bent == any(word in name for word in ("complete", "cubic", "order2"))
    assert unbent(data.mesh) or not is_bent
    x = data.mesh.geometry.x[geometry_dofmap(data.mesh)][..., 0].mean(axis=1)
    for tag in (1, 2):
        names = [t for t in data.sizes[dim] if data.name(dim, t) == f"g{tag}"] or [tag]
        cells = np.concatenate([data.cells(each) for each in names])
        assert np.array_equal(np.sort(cells), np.flatnonzero((x > 0.5) == tag - 1))
    for tag, side in ((11, "xmin"), (12, "xmax")):
        facets = data.facets(f"g{tag}" if f"g{tag}" in data.physical_groups else tag)
        assert np.array_equal(facets, np.sort(data.facets(side)))
    assert measure(data, "dx", "everywhere") == approx(1, 1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
def test_a_linear_potential_is_exact_on_a_distorted_mix(folder, dim, formulation):
    data = read(folder / "a.msh", solids.by_gmsh, mixed(dim, 4, seed=1, warp=0.25))
    assert set(data.cuts) == ({"quadrangles"} if dim == 2 else {"hexahedra", "prisms", "pyramids"})
    slope = np.array([1.0, -2.0, 3.0])[:dim]
    held = {"all": si.Potential(data.facets("boundary"), lambda x: slope @ x[:dim])}
    solution = si.PoissonProblem(data.mesh, 2.0, held, formulation=formulation).solve()
    assert solution.power == approx(2 * slope @ slope, 1e-8)
    assert solution.potential_at([[0.31, 0.62, 0.43][:dim]]) == approx(
        slope @ [0.31, 0.62, 0.43][:dim], 1e-7
    )
    assert [measure(data, "dx", 1), measure(data, "ds", 12)] == approx([0.5, 1], 1e-12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("dim", "order", "warp"), [(2, 1, 0.45), (3, 1, 0.28), (3, 2, 0.1), (3, 1, 0)]
)
def test_the_cut_does_not_depend_on_the_numbering(folder, seed, dim, order, warp):
    first, second = (
        read(folder / f"{each}.msh", solids.by_gmsh, mixed(dim, 4, each, warp), order, curved=True)
        for each in (None, seed)
    )
    assert simplices(first.mesh) == simplices(second.mesh)
    assert first.cuts == second.cuts and first.sizes == second.sizes


def write_cells(path, points, *blocks):
    meshio.Mesh(np.array(points, dtype=float), list(blocks)).write(path)


def bricks(n=3):
    mesh = mixed(n=n, only=True)
    return mesh.points, np.array([cell for _, cell in mesh.cells])


@pytest.mark.parametrize("seed", range(5))
def test_opposite_faces_of_a_skew_periodic_box_are_cut_alike(folder, seed):
    (points, cells), random = bricks(4), np.random.default_rng(seed)
    shifts = random.uniform(-0.05, 0.05, (4, 4, 4, 3))[
        tuple((4 * points.T).round().astype(int) % 4)
    ]
    lattice = np.eye(3) + random.uniform(-0.4, 0.4, (3, 3))
    x = ((points + shifts) @ lattice + 5).astype(np.float32)
    with pytest.raises(UserWarning, match="warped faces"):
        read(folder / "a.vtu", write_cells, x, ("hexahedron", cells))
    with warnings.catch_warnings(action="ignore"):
        mesh = si.read_mesh(folder / "a.vtu", COMM).mesh
    corners = points[
        np.asarray(mesh.geometry.input_global_indices)[geometry_dofmap(mesh)].clip(max=len(x) - 1)
    ]
    is_centre = np.asarray(mesh.geometry.input_global_indices)[geometry_dofmap(mesh)] >= len(x)
    corners[is_centre] = 0.5
    faces = np.vstack(
        COMM.allgather(corners[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3, 3))
    )
    for axis in range(3):
        near, far = (
            {
                frozenset(map(tuple, face))
                for face in np.delete(
                    faces[(faces[..., axis] == end).all(axis=1)], axis, 2
                ).tolist()
            }
            for end in (0, 1)
        )
        assert len(near) == 32 and near == far


@pytest.mark.one_rank
@pytest.mark.parametrize("seed", range(5))
def test_a_warped_cell_gives_valid_simplices_or_a_refusal_with_its_place(tmp_path, seed):
    random, outcomes = np.random.default_rng(seed), []
    write_cells(tmp_path / "a.vtu", *bricks(1)[:1], ("hexahedron", bricks(1)[1]))
    raw = apart(tmp_path / "a.vtu")
    for warp in np.linspace(0.1, 0.8, 200):
        points = raw.points + random.uniform(-warp, warp, (8, 3))
        try:
            cut = clean(raw._replace(points=points), 1.0)
        except ValueError as error:
            assert f"hexahedron at ({points.mean(axis=0)[0]:.6g}," in str(
                error
            ) or "overlap at" in str(error)
            outcomes.append(0)
            continue
        # Whatever the diagonals, the volume is within the faces' tetrahedra of the trilinear one.
        corners, faces = cut.points[cut.cells], points[solids.words(solids.KINDS[3, 8][1])]
        volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
        normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1])
        slack = abs(np.linalg.det(faces[:, 1:] - faces[:, :1])).sum() / 12
        assert abs(volume - abs((normals * faces.mean(axis=1)).sum()) / 6) <= slack + 1e-12
        outcomes.append(len(cut.cells))
    assert all(outcomes[:10]) and {0, 6, 12} <= set(outcomes)


@pytest.mark.parametrize("order", [1, 2])
def test_collapsed_hexahedra_are_the_cells_that_they_stand_for(folder, order):
    mesh = mixed(n=4, warp=0.1 * (order == 1))
    collapse = {4: "01223333", 5: "01234444", 6: "01223455", 8: "01234567"}
    cells = [
        (tag, [cell[k] for k in solids.words(collapse[len(cell)])[0]]) for tag, cell in mesh.cells
    ]
    layout = "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37"[: 15 if order == 1 else None]
    points, listed, _ = solids.with_nodes(mesh._replace(cells=cells), {(3, 8): layout})
    block = (
        "hexahedron20" if order > 1 else "hexahedron",
        np.array([nodes for _, nodes in listed]),
    )
    data = read(folder / "a.vtu", write_cells, points, block, curved=True)
    true = read(folder / "a.msh", solids.by_gmsh, mesh)
    assert data.sizes[3][0] == sum(true.sizes[3].values())
    assert measure(data, "dx", "everywhere") == approx(1, 1e-3 if order > 1 else 1e-12)
    assert order > 1 or simplices(data.mesh) == simplices(true.mesh)


@pytest.mark.parametrize("halves", ["014 134", "034 013"])
def test_a_quadrangle_takes_the_diagonal_of_the_triangles_that_it_meets(folder, halves):
    points, cells = bricks(1)
    top = np.flatnonzero(points[:, 2] == 1)[[0, 1, 0, 2, 3]]
    tetrahedra = [[*top[half], 8] for half in solids.words(halves)]
    data = read(
        folder / "a.vtu",
        write_cells,
        [*points, [0.5, 0.5, 2]],
        ("hexahedron", cells),
        ("tetra", tetrahedra),
    )
    assert measure(data, "ds", "everywhere") == approx(5 + np.sqrt(5), 1e-12)


def test_a_cell_in_two_groups_is_cut_once(folder):
    mesh = mixed(n=6, warp=0.27)
    twice = mesh._replace(cells=mesh.cells + [(9, cell) for _, cell in mesh.cells])
    once, both = (
        read(folder / f"{k}.msh", solids.by_gmsh, each) for k, each in enumerate([mesh, twice])
    )
    assert both.cuts == once.cuts and both.sizes[3] == once.sizes[3] | {
        9: sum(once.sizes[3].values())
    }
    with pytest.raises(ValueError, match="duplicate at"):
        read(folder / "b.msh", solids.by_gmsh, mesh._replace(cells=mesh.cells + mesh.cells[:1]))


def beside_finer_blocks(dim, ratio, bulge):
    """One block, and at x = 1 finer ones that share only its corners."""
    coarse, fine = mixed(dim, 1, only=True), mixed(dim, ratio, only=True)
    x = np.vstack([coarse.points, fine.points + np.array([1, 0, 0])])
    x, numbers = np.unique(x, axis=0, return_inverse=True)
    cells = [coarse.cells[0][1], *(np.add(cell, 2**dim) for _, cell in fine.cells)]
    x[:, 0] += bulge * (x * (1 - x))[:, 1:].sum(axis=1)
    return x, numbers.ravel()[np.array(cells)]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("ratio", "bulge"), [(2, 0), (3, 0), (2, 0.2), (2, -0.2)])
def test_a_hanging_node_is_refused(folder, dim, ratio, bulge):
    x, cells = beside_finer_blocks(dim, ratio, bulge)
    with pytest.raises(ValueError, match=rf"a.vtu: it has a hanging node at \({1 + bulge / 4:g}, "):
        read(folder / "a.vtu", write_cells, x, ("quad" if dim == 2 else "hexahedron", cells))


@pytest.mark.parametrize("is_joined", [True, False])
def test_triangles_with_a_hanging_node_are_refused_unless_they_are_separate_parts(
    folder, is_joined
):
    x, cells = beside_finer_blocks(2, 3, 0)
    cells[0] += 0 if is_joined else len(x)
    block = ("triangle", cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
    with pytest.raises(ValueError if is_joined else UserWarning, match=r"hanging node|duplicated"):
        read(folder / "a.vtu", write_cells, np.vstack([x, x]), block)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_nanometre_layer_on_a_large_body_is_no_hanging_node(folder, dim):
    mesh = mixed(dim, 4, only=True)
    mesh.points[:, 0] = np.interp(mesh.points[:, 0], [0, 0.25, 0.5, 1], [0, 1e-9, 2e-9, 1])
    assert (
        sum(read(folder / "a.msh", solids.by_gmsh, mesh).sizes[dim].values()) == (32, 384)[dim - 2]
    )
