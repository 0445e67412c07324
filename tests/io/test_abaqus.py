"""What Abaqus decks can say of geometry and of groups."""

import numpy as np
import pytest
from reading import BOX, SURFACES, VOLUMES, assert_same, group, here, shapes, written
from scipy.spatial.transform import Rotation
from support import approx
from writers import OPPOSITE, labels, lines, random_box

import dolfinx_sparseinv as si
from dolfinx_sparseinv.io.formats.raw import Refusal

pytestmark = pytest.mark.one_rank


def deck(folder, *changes, mesh=BOX):
    """The box's deck, with each of some texts put before the last occurrence of another."""
    path = written(folder, "abaqus.inp", mesh)
    text = path.read_text()
    for new, before in zip(changes[::2], changes[1::2], strict=True):
        at = text.rindex(before)
        text = text[:at] + new + text[at:]
    path.write_text(text)
    return path


@pytest.mark.parametrize("seed", range(5))
def test_a_system_then_a_translation_then_a_rotation(tmp_path, seed):
    random = np.random.default_rng(seed)
    origin, shift, a, b = random.normal(size=(4, 3))
    axes, degrees = Rotation.random(rng=random).as_matrix(), random.uniform(-180, 180)
    system = lines("%r, " * 6, [[*origin, *origin + 2 * axes[0]]])
    system += lines("%r, " * 3, [origin + axes[0] + 3 * axes[1]])
    placing = lines("%r, %r, %r", [shift]) + lines("%r, " * 7, [[*a, *b, degrees]])
    raw = here(deck(tmp_path, "*SYSTEM\n" + system, "*Node", placing, "*End Instance"))
    turn = Rotation.from_rotvec(degrees * (b - a) / np.linalg.norm(b - a), degrees=True)
    assert raw.points == approx(a + turn.apply(origin + BOX.points @ axes + shift - a), 0, 1e-12)


def test_cylindrical_nodes_blank_fields_and_a_system_that_ends(tmp_path):
    (path := tmp_path / "a.inp").write_text(
        "*system\n0, 0, 1, 0, 2, 9\n*node, system=C\n1, 2., 90., 1.\n*System\n"
        "* NODE\n2, , 1.D0\n3, 1., , 3., 0, 0, 1\n4\n*Element,\n type=C3D4,\n 1, 1, 2,\n 3, 4\n"
    )
    assert here(path).points.tolist() == [[-2, 0, 2], [0, 1, 0], [1, 0, 3], [0, 0, 0]]


def test_instances_have_nodes_and_sets_of_their_own(tmp_path):
    second = "*Instance, name=Two, part=p\n5., 0., 0.\n*End Instance\n*Node\n7, 9., 9., 9.\n"
    second += f"*Elset, elset=mixed\nP-1.v{VOLUMES[0]}, two.7\n"
    with pytest.warns(UserWarning, match="stands for all 2 instances"):
        data = si.read_mesh(deck(tmp_path, second, "*End Assembly"))
    size, name = np.count_nonzero(BOX.tags == VOLUMES[0]), f"v{VOLUMES[0]}"
    sizes = [len(data.cells(each)) for each in (name, f"P-1.{name}", f"two.{name}", "mixed")]
    assert sizes == [2 * size, size, size, size + 1]
    assert np.ptp(data.mesh.geometry.x, axis=0) == approx(
        np.ptp(BOX.points, axis=0) + np.array([5, 0, 0]), 1e-12
    )


def test_sets_of_one_name_are_one_only_if_they_are_equal(tmp_path):
    first, second = (f"v{tag}" for tag in VOLUMES)
    sets = f"*Elset, elset={first}\nP-1.{first}\n*Elset, elset={second.upper()}, instance=P-1\n7\n"
    data = si.read_mesh(deck(tmp_path, sets, "*End Assembly"))
    assert [data.resolve(3, each) for each in (first, f"P-1.{second}")] == [1, 2]
    assert len(data.cells(f"Assembly.{second}")) == 1
    with pytest.raises(ValueError, match=f"ambiguous: it fits 2 .P-1.{second}., .*Assembly"):
        data.cells(second)


def test_sets_of_nodes_are_surfaces_outside_and_inside_but_not_volumes(tmp_path):
    mesh = random_box(3, 4)
    node = labels(mesh.points)
    left, right = (mesh.cells[mesh.tags == t] for t in np.unique(mesh.tags))
    middle, end = np.intersect1d(left, right), mesh.facets[mesh.facet_tags == mesh.facet_tags[0]]
    members = {
        "middle": middle,
        "end": np.unique(end),
        "half": np.unique(left),
        "point": end[0, :1],
    }
    sets = "".join(f"*Nset, nset={n}\n" + lines("%d", node[each]) for n, each in members.items())
    sets += "*Nset, nset=all, generate\n1, 1000000000000, 1\n"
    sets += "*Surface, name=by nodes, type=NODE\nend, 1.\n"
    raw = here(deck(tmp_path, sets, "*End Part", mesh=mesh))
    faces = left[:, OPPOSITE].reshape(-1, 3)
    assert group(raw, 2, "middle") == shapes(mesh.points, faces[np.isin(faces, middle).all(axis=1)])
    assert group(raw, 2, "end") == group(raw, 2, "by nodes") == shapes(mesh.points, end)
    assert not {"half", "point", "all"} & {name for _, _, name in raw.names}


def test_a_surface_with_no_face_is_the_free_one_and_an_odd_one_is_refused_when_used(tmp_path):
    surfaces = f"*Surface, name=skin\nv{VOLUMES[0]},\nv{VOLUMES[1]}\n"
    surfaces += f"*Surface, name=both, combine=UNION\ns{SURFACES[0]}, skin\n"
    data = si.read_mesh(deck(tmp_path, surfaces, "*End Part"))
    assert np.array_equal(data.facets("skin"), data.facets("boundary"))
    with pytest.raises(ValueError, match=r"'both' cannot be used: .*combined"):
        data.facets("both")


def test_includes_are_read_only_from_below_the_decks_folder(tmp_path):
    (inner := tmp_path / "deck" / "mesh data").mkdir(parents=True)
    path = deck(inner.parent)
    head, nodes, rest = path.read_text().replace("*Element", "*Node\n*Element").split("*Node\n")
    (inner / "nodes.txt").write_text(nodes)
    (inner / "all.inp").write_text("*Node, input=mesh data/nodes.txt\n")
    path.write_text(head + '*INCLUDE, Input="mesh data\\all.inp"\n' + rest)
    assert_same(here(path), BOX)
    (tmp_path / "outer.inp").write_text("*Node\n" + nodes)
    (inner / "link.inp").symlink_to(tmp_path / "outer.inp")
    for name, cause in {
        "../outer.inp": "outside its own folder",
        tmp_path / "outer.inp": "outside its own folder",
        "mesh data/link.inp": "outside its own folder",
        "lost.inp": "lost.inp, which is missing",
        path.name: "loop",
    }.items():
        path.write_text(f"{head}*Include, input={name}\n{rest}")
        with pytest.raises(Refusal, match=cause):
            here(path)


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("*NGEN\n1, 9\n", r"\*Ngen"),
        ("*Ncopy, change number=9\n", r"\*Ncopy"),
        ("*Node, system=S\n1, 1, 0, 0\n", "system=S"),
        ("*Node\n1, <width>, 0, 0\n", r"\*Parameter"),
        ("*Element, type=U1\n1, 7\n", "type 'U1'"),
        ("*Element, type=CIN3D8\n1, 7, 7, 7, 7, 7, 7, 7, 7\n", "type 'CIN3D8'"),
        ("*Instance, name=old, library=job\n", "imported"),
    ],
)
def test_what_could_change_the_mesh_is_refused_by_name(tmp_path, card, cause):
    with pytest.raises(Refusal, match=cause) as refusal:
        here(deck(tmp_path, card, "*End Part"))
    assert "damaged" not in str(refusal.value)


def test_a_tie_is_pointed_out(tmp_path):
    assert "*Tie" in here(deck(tmp_path, "*Tie, name=t\na, b\n", "*End Assembly")).warnings[0]
