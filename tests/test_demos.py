"""The demos, and every code block of the README and the manual."""

import re
import runpy
import shlex
import subprocess
import tomllib

import mesh_files
import numpy as np
import pytest
from meshes import COMM
from support import ROOT, approx, launch


@pytest.fixture
def demo(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(name, *files):
        variables = runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
        COMM.Barrier()
        assert all((folder / "results" / name / file).stat().st_size > 0 for file in files)
        return variables

    return run


@pytest.mark.one_rank
def test_square_resistor(demo):
    found = demo("square_resistor", "convergence.png", "fields.vtu")
    sp, mh, dsp = (
        np.array(found["conductances"][name]) / 10.23409256 - 1 for name in ("sp", "mh", "dsp")
    )
    assert np.all((mh < 0) & (sp > 0) & (abs(dsp) < np.minimum(sp, -mh)))
    assert 25_000 < found["cells"][-1] < 35_000
    assert abs(dsp[-1]) < 0.0007
    assert found["by_ohm"] == approx(found["by_power"], 1e-9)
    lower, upper = found["guaranteed"].lower, found["guaranteed"].upper
    assert lower < 10.23409256 < upper < lower * (1 + 1e-4)


@pytest.mark.one_rank
@pytest.mark.study
def test_comparison(demo):
    errors = demo("comparison")["errors"]
    assert errors["Poisson flux, MH"][1] == approx(errors["Poisson flux, MH"][0], 1e-8)
    assert all(ours < 1.3 * theirs < 0.25 for theirs, ours in errors.values())


def test_darcy(demo):
    found = demo("darcy")
    assert (found["head"], found["sand_share"]) == approx((200 / 101, 100 / 101), 1e-8)


@pytest.mark.one_rank
def test_ringing_cavity(demo):
    found = demo("ringing_cavity", "spectrum.png")
    assert found["peaks"] == approx(found["exact"], 0.01)


@pytest.mark.one_rank
@pytest.mark.study
def test_scattering(demo):
    left = demo("scattering", "pulse.png", "pulse.pvd")["left"]
    assert left[0] == approx(1, 1e-3)
    assert left[-1] < left[1] <= left[0]


@pytest.mark.one_rank
@pytest.mark.study
def test_hodge(demo):
    found = demo("hodge", "parts.png", "parts.vtu")
    whole, *parts = found["energies"].values()
    assert found["holes"] == 1
    assert sum(parts) == approx(whole, 1e-9)
    assert parts[2] == approx(2 * np.pi * 0.2**2 * np.log(4) * 0.15, 0.03)


@pytest.mark.one_rank
@pytest.mark.study
def test_filter(demo):
    found = demo("filter", "filter.png")
    frequencies, passed, S = found["frequencies"], found["passed"], found["S"]
    # An open stub of 6.9 mm, with its fringe, in an effective permittivity of 1.9.
    assert frequencies[passed.argmin()] == approx(299.8 / (4 * 7.2 * np.sqrt(1.9)), 0.1)
    assert passed[0] > -1 and passed.min() < -30
    assert (abs(S) ** 2).sum(axis=1).max() < 1


@pytest.mark.one_rank
@pytest.mark.study
def test_sphere(demo):
    found = demo("sphere", "sphere.png")
    assert found["exact"][[4, -1]] == approx([0.796830, 4.770440], 1e-6)
    assert found["efficiencies"] == approx(found["exact"], 0.02)


@pytest.mark.one_rank
@pytest.mark.study
def test_antenna(demo):
    found = demo("antenna", "match.png", "pattern.png")
    # A thin wire resonates at 0.48 wavelengths. This strip is stout, and coarse cells fatten it.
    assert 0.40 < 0.14 * found["frequencies"][found["best"]] / 0.2998 < 0.48
    assert [found["directivity"], found["efficiency"]] == approx([1.64, 1], 0.04)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(
        r"^```(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def with_bar(folder, monkeypatch):
    """The working folder of the manual's examples, with their `bar.msh`."""
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        names = [(3, [1], 1, "copper"), (3, [2], 2, "steel")]
        mesh_files.by_gmsh(folder / "bar.msh", groups=False, more_groups=names)
    COMM.Barrier()


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")],
    ids=lambda page: page.name,
)
def test_python_blocks_print_what_their_comments_say(page, with_bar, capsys):
    code = "\n".join(text for kind, text in blocks(page) if kind == "python")
    exec(code, {"__name__": "__main__"})
    promised = re.findall(r"^\s*print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.one_rank
@every_page
def test_shell_blocks(page, with_bar):
    """The command runs. Targets of make, this suite among them, and pip's are only resolved."""
    assert {kind for kind, _ in blocks(page)} <= {"python", "sh", "text", "{toctree}", "{eval-rst}"}
    script = "".join(text for kind, text in blocks(page) if kind == "sh").replace("\\\n", " ")
    for words in filter(None, (shlex.split(line, comments=True) for line in script.splitlines())):
        ranks, words = (int(words[2]), words[3:]) if words[0] == "mpiexec" else (1, words)
        if words[0] == "sparseinv":
            result = launch(ranks, "-m", "dolfinx_sparseinv", *words[1:])
        elif words[0] == "make":
            result = subprocess.run(
                [*words, "--dry-run"], cwd=ROOT, capture_output=True, check=False
            )
        else:
            assert words[:2] == ["pip", "install"]
            extras = re.findall(r"[\w-]+", words[2])
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            assert set(extras) <= set(project["optional-dependencies"])
            continue
        assert result.returncode == 0, result.stderr
