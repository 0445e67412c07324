"""Which DOLFINx `make` chooses. Stand-ins take the place of the interpreters and of conda."""

import runpy
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.one_rank


@pytest.fixture
def choose(folder, monkeypatch):
    """`choose` of the tool, with a folder of its own for `.venv` and an empty PATH."""
    tool = runpy.run_path(str(ROOT / "tools" / "environment.py"))["choose"]
    venv = folder / ".venv"
    (venv / "bin").mkdir(parents=True)
    tool.__globals__.update(
        VENV=str(venv), CONDA=str(venv / "conda"), python_for_wheels=lambda: "a plain python"
    )
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.delenv("PYTHON", raising=False)
    monkeypatch.delenv("WHEELS", raising=False)
    return tool


def program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


SOUND = """case "$2" in *find_spec*) echo True;; *) echo '{"paths": [], "pins": []}';; esac"""


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_the_users_then_condas_then_the_wheels(choose, folder, capsys, monkeypatch, tool):
    assert choose() == ("a plain python", None)
    assert "no DOLFINx, micromamba, mamba or conda" in capsys.readouterr().out

    program(folder / "sound", SOUND)
    program(folder / "python3", "echo False")
    program(folder / tool, f'/bin/mkdir -p "$5/bin" && /bin/cp {folder}/sound "$5/bin/python"')
    assert choose()[0] == str(folder / ".venv/conda/bin/python")

    program(folder / "python", SOUND)
    assert choose()[0] == str(folder / "python")
    monkeypatch.setenv("WHEELS", "wheels-complex")
    assert choose() == ("a plain python", None)


def test_a_broken_dolfinx_and_a_failed_conda_are_reported(choose, folder, monkeypatch):
    program(folder / "conda", "exit 1")
    (folder / "dolfinx.py").write_text("raise ImportError('libdolfinx.so is missing')")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(folder))
        with pytest.raises(SystemExit, match=r"(?s)fails to import.*libdolfinx.so is missing"):
            choose()
    assert (folder / ".venv/bin").is_dir()
    with pytest.raises(SystemExit, match="could not install"):
        choose()
