"""The demos, and every code block of the README and the manual."""

import itertools
import re
import runpy
import shlex
import subprocess
import tomllib

import pytest
from meshes import COMM
from support import ROOT, launch

DEMOS = sorted((ROOT / "demos").glob("demo_*.py"))
ON_ALL_RANKS = {"first", "capacitance", "well", "acoustics"}


def marks_of(name):
    if name in ON_ALL_RANKS:
        return []
    return [pytest.mark.one_rank] + ([] if name == "square_resistor" else [pytest.mark.study])


@pytest.mark.parametrize(
    "name", [pytest.param(path.stem[5:], marks=marks_of(path.stem[5:])) for path in DEMOS]
)
@pytest.mark.every_case
def test_a_demo_passes_its_own_checks_and_draws(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(ROOT / "demos")
    runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
    COMM.Barrier()
    assert list((folder / "results" / name).glob("*.png"))


def test_each_demo_is_a_page_of_the_gallery_with_a_picture_and_a_check():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    for path in DEMOS:
        text = path.read_text(encoding="utf-8")
        pictures = re.findall(r"\(/(images/\S+)\)", text)
        assert pictures and all((ROOT / "docs" / each).exists() for each in pictures), path.name
        assert "\nassert " in text and f"demos/{path.stem}\n" in gallery, path.name


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(kind):
    pages = [page for page in PAGES if f"```{kind}\n" in page.read_text(encoding="utf-8")]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def blocks(page):
    return re.findall(
        r"^```(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def test_the_readmes_times_are_those_of_the_performance_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    rows = [set(re.findall(r"\| ([\d.]+)(?: s)? (?=\|)", line)) for line in page.splitlines()]
    pairs = re.findall(r"\| ([\d.]+) s\b.*: ([\d.]+) s\b", readme)
    assert len(pairs) > 3
    for ours, theirs in pairs:  # in one row, or in two of one table
        assert any({ours, theirs} <= row | below for row, below in itertools.pairwise(rows))


def test_no_block_of_code_escapes_the_tests():
    kinds = {kind for page in PAGES for kind, _ in blocks(page)}
    assert kinds <= {"python", "sh", "cpp", "text", "{toctree}", "{eval-rst}"}


@pages_with("cpp")
def test_gmsh_blocks_are_from_the_examples(page):
    scripts = [path.read_text() for path in (ROOT / "dolfinx_sparseinv").rglob("*.geo")]
    for kind, text in blocks(page):
        assert kind != "cpp" or any(text in script for script in scripts), text


@pages_with("python")
@pytest.mark.every_case
@pytest.mark.many_steps
def test_python_blocks_print_what_their_comments_say(page, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    code = "\n".join(text for kind, text in blocks(page) if kind == "python")
    exec(code, {"__name__": "__main__"})
    promised = re.findall(r"^\s*print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.one_rank
@pages_with("sh")
def test_shell_blocks(page, folder, monkeypatch):
    """Commands run in an empty folder. Targets of make, and installers, are only resolved."""
    monkeypatch.chdir(folder)
    script = "".join(text for kind, text in blocks(page) if kind == "sh").replace("\\\n", " ")
    for words in filter(None, (shlex.split(line, comments=True) for line in script.splitlines())):
        ranks, words = (int(words[2]), words[3:]) if words[0] == "mpiexec" else (1, words)
        if words[0] == "sparseinv":
            result = launch(ranks, "-m", "dolfinx_sparseinv", *words[1:])
        elif words[0] == "gmsh":
            code = "import gmsh, sys; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"
            result = launch(1, "-c", code, *words[1:])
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
