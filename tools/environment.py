"""Create .venv with the package in it: `environment.py EXTRA...`.

It builds on a DOLFINx that already imports, and otherwise installs community wheels. It must
itself run on whatever old `python3` a machine has.
"""

import glob
import json
import os
import platform
import shutil
import subprocess
import sys

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
VENV = os.path.join(ROOT, ".venv")
PYTHON = os.path.join(VENV, "bin", "python")

GMSH_LIBRARIES = [
    "libglu1-mesa", "libgl1", "libopengl0", "libxrender1", "libxcursor1", "libxfixes3",
    "libxft2", "libxinerama1", "libfontconfig1", "libgomp1",
]  # fmt: skip

#: Prints an interpreter's package folders, and the versions that pip must leave as they are.
DESCRIBE_DOLFINX = """
import importlib.metadata, json, sys
import mpi4py.MPI, dolfinx.fem.petsc
kept = {"numpy", "scipy", "mpi4py", "petsc4py", "slepc4py", "numba", "llvmlite", "h5py"}
installed = list(importlib.metadata.distributions())[::-1]
found = {each.name.lower(): each.version for each in installed if each.name}
pins = [name + "==" + found[name] for name in kept & set(found)]
print(json.dumps({"paths": [p for p in sys.path if p.endswith("-packages")], "pins": pins}))
"""


def output(*command):
    """What a command prints, or None if it fails."""
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, cwd="/").decode().strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def on_path(*names):
    """Every program of these names on PATH, but none in the environment being made."""
    folders = [
        folder for folder in os.get_exec_path() if not os.path.abspath(folder).startswith(VENV)
    ]
    paths = [os.path.join(folder, name) for name in names for folder in folders]
    return [path for path in paths if os.access(path, os.X_OK)]


def existing_dolfinx():
    """An interpreter that imports DOLFINx and its description, or two Nones."""
    chosen = [os.environ["PYTHON"]] if os.environ.get("PYTHON") else on_path("python3", "python")
    for python in chosen:
        description = output(python, "-c", DESCRIBE_DOLFINX)
        if description:
            return python, json.loads(description.splitlines()[-1])
    return None, None


def candidates_for_wheels():
    """Interpreters from PYTHON, PATH, pyenv and uv, in that order."""
    if os.environ.get("PYTHON"):
        yield os.environ["PYTHON"]
    yield from on_path("python3", "python3.12", "python3.13", "python3.14")
    pyenv = (
        output("pyenv", "root") or os.environ.get("PYENV_ROOT") or os.path.expanduser("~/.pyenv")
    )
    yield from sorted(glob.glob(os.path.join(pyenv, "versions", "3.*", "bin", "python3")))
    if (
        output("uv", "python", "find", "--system", ">=3.12")
        or output("uv", "python", "install", "3.12") is not None
    ):
        yield output("uv", "python", "find", "--system", ">=3.12") or "uv found no Python"


def python_for_wheels():
    """An interpreter that the wheels support."""
    advice = "or install DOLFINx (conda-forge's fenics-dolfinx, apt's python3-dolfinx, or Spack)."
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        sys.exit(
            "No DOLFINx imports, and its wheels are for Linux x86_64. Use docker/Dockerfile, "
            + advice
        )
    for python in candidates_for_wheels():
        if output(python, "-c", "import sys; print(sys.version_info >= (3, 12))") == "True":
            return python
    sys.exit(
        "No DOLFINx imports, and its wheels need Python 3.12 or later. Install that or uv, "
        + advice
    )


def require_system(works, what, packages):
    """Install Debian packages if something fails and we are root; otherwise name them."""
    if not works() and os.geteuid() == 0 and shutil.which("apt-get"):
        subprocess.call(["apt-get", "update", "-qq"])
        subprocess.call(["apt-get", "install", "-y", "-qq", "--no-install-recommends", *packages])
    if not works():
        sys.exit(f"{what} On Debian or Ubuntu: sudo apt-get install {' '.join(packages)}")


def inherit(python, description):
    """Let the environment see the interpreter's packages, which may be in a venv of their own."""
    folder = output(PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))")
    with open(os.path.join(folder, "inherited.pth"), "w") as file:
        file.writelines(
            f"import site; site.addsitedir({path!r})\n" for path in description["paths"]
        )
    launcher = os.path.join(os.path.dirname(shutil.which(python)), "mpiexec")
    if os.path.exists(launcher) and launcher != shutil.which("mpiexec"):
        os.symlink(launcher, os.path.join(VENV, "bin", "mpiexec"))
    pins = os.path.join(VENV, "constraints.txt")
    with open(pins, "w") as file:
        file.write("\n".join(description["pins"]))
    return ["--constraint", pins]


def main(extras):
    """Make the environment."""
    python, description = existing_dolfinx()
    if python is None:
        python, extras = python_for_wheels(), [*extras, os.environ.get("WHEELS", "wheels")]
    print(f"Creating .venv from {python}, with {'its' if description else 'wheels of'} DOLFINx")
    sys.stdout.flush()
    if subprocess.call([python, "-m", "venv", "--clear", VENV]):
        sys.exit(
            "Python has no venv module. On Debian or Ubuntu: sudo apt-get install python3-venv"
        )
    constraints = inherit(python, description) if description else []
    if subprocess.call(
        [PYTHON, "-m", "pip", "install", "-q", *constraints, "-e", f"{ROOT}[{','.join(extras)}]"]
    ):
        sys.exit("pip could not install the package; its reason is above.")
    if (
        output(PYTHON, "-c", "import importlib.util as u; print(bool(u.find_spec('gmsh')))")
        != "True"
    ):
        sys.exit(
            "pip has no Gmsh for this machine: install conda's python-gmsh or apt's python3-gmsh."
        )
    require_system(
        lambda: output(PYTHON, "-c", "import gmsh") is not None,
        "Gmsh lacks a system library.",
        GMSH_LIBRARIES,
    )
    compilers = [os.environ.get("CC", "cc").split()[0], "gcc"]
    require_system(lambda: on_path(*compilers), "DOLFINx needs a C compiler.", ["gcc", "libc6-dev"])


if __name__ == "__main__":
    main(sys.argv[1:])
