"""Create .venv with the package in it: `environment.py EXTRA...`.

It builds on the user's DOLFINx, else on conda-forge's, else on community wheels. It must itself
run on whatever old `python3` a machine has.
"""

import glob
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
VENV = os.path.join(ROOT, ".venv")
PYTHON = os.path.join(VENV, "bin", "python")
CONDA = os.path.join(VENV, "conda")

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

HAS_MODULE = "import importlib.util, sys; print(bool(importlib.util.find_spec(sys.argv[1])))"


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


def has_module(python, name):
    """Whether a module is installed, whether or not it imports."""
    return (output(python, "-c", HAS_MODULE, name) or "").endswith("True")


def describe(python):
    """The description of an interpreter that has DOLFINx. One that fails to import is fatal."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}  # Python 3.6 has no shorthand
    result = subprocess.run([python, "-c", DESCRIBE_DOLFINX], cwd="/", **pipes)
    if result.returncode:
        last_words = "\n".join(result.stderr.decode(errors="replace").splitlines()[-8:])
        sys.exit(
            f"{python} has DOLFINx, but it fails to import:\n\n{last_words}\n\n"
            "Repair it, or set PYTHON to an interpreter with a sound DOLFINx or with none."
        )
    lines = result.stdout.decode().splitlines()
    return json.loads(next(line for line in lines if line.startswith('{"paths"')))


def users_python():
    """The first interpreter that has DOLFINx, or None."""
    chosen = os.environ.get("PYTHON")
    if chosen and not shutil.which(chosen):
        sys.exit(f"PYTHON is {chosen}, which is no program.")
    candidates = [shutil.which(chosen)] if chosen else on_path("python3", "python")
    return next((python for python in candidates if has_module(python, "dolfinx")), None)


def conda_python(tool):
    """Install environment.yml inside .venv, and return its interpreter."""
    command = [tool, "env", "create", "--quiet", "--prefix", CONDA, "--file", "environment.yml"]
    # Older versions of `conda env` have no --yes, and never ask.
    command += ["--yes"] * (os.path.basename(tool) == "micromamba")
    agreed = dict(os.environ, CONDA_ALWAYS_YES="true", MAMBA_ALWAYS_YES="true")
    if subprocess.call(command, cwd=ROOT, env=agreed, stdout=subprocess.DEVNULL):
        sys.exit(
            f"{tool} could not install environment.yml; its reason is above. "
            "`WHEELS=wheels make env` takes community wheels instead."
        )
    return os.path.join(CONDA, "bin", "python")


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


def write_launcher(python):
    """An mpiexec in .venv/bin that starts the interpreter's MPI, with .venv's programs on PATH."""
    beside = [os.path.dirname(path) for path in (python, os.path.realpath(python))]
    found = shutil.which("mpiexec", path=os.pathsep.join(beside)) or next(
        iter(on_path("mpiexec")), None
    )
    if found is None:
        sys.exit(f"There is no mpiexec beside {python} or on PATH.")
    folder = os.path.dirname(PYTHON)
    with open(os.path.join(folder, "mpiexec"), "w") as file:
        file.write(
            f'#!/bin/sh\nPATH={shlex.quote(folder)}:"$PATH" exec {shlex.quote(found)} "$@"\n'
        )
    os.chmod(os.path.join(folder, "mpiexec"), 0o755)


def activation(python):
    """The variables that a conda environment needs if nobody activates it, as for its MPI."""
    prefix = os.path.dirname(os.path.dirname(os.path.realpath(python)))
    if not os.path.isdir(os.path.join(prefix, "conda-meta")):
        return {}
    script = """
        export CONDA_PREFIX="$1" PATH="$1/bin:/usr/bin:/bin"
        show() { "$1/bin/python" -c 'import json, os; print(json.dumps(dict(os.environ)))'; }
        show "$1"
        for hook in "$1"/etc/conda/activate.d/*.sh; do . "$hook" >/dev/null; done
        show "$1"
    """
    shown = output("env", "-i", shutil.which("bash"), "-c", script, "bash", prefix) or "{}\n{}"
    before, after = map(json.loads, shown.splitlines())
    variables = {name: after[name] for name in after if name not in before}
    # DOLFINx compiles forms as it runs, and the hooks may name a compiler that is not on PATH.
    compiler = shutil.which(variables.get("CC", "gcc"), path=os.path.join(prefix, "bin"))
    return {**variables, "CC": compiler} if compiler else variables


def inherit(python, description):
    """Let the environment see the interpreter's packages, which may be in a venv of their own."""
    folder = output(PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))")
    with open(os.path.join(folder, "inherited.pth"), "w") as file:
        file.writelines(
            f"import site; site.addsitedir({path!r})\n" for path in description["paths"]
        )
        file.writelines(
            f"import os; os.environ.setdefault({name!r}, {value!r})\n"
            for name, value in activation(python).items()
        )
    write_launcher(python)
    pins = os.path.join(VENV, "constraints.txt")
    with open(pins, "w") as file:
        file.write("\n".join(description["pins"]))
    return ["--constraint", pins]


def choose():
    """Empty .venv. Returns an interpreter, and its description unless it needs the wheels."""
    wants_wheels = os.environ.get("WHEELS")
    python = None if wants_wheels else users_python()
    tools = [] if wants_wheels else on_path("micromamba", "mamba", "conda")
    description = None
    if python:
        print(f"Creating .venv on the DOLFINx of {python}", flush=True)
        description = describe(python)
    elif tools:
        print(f"Creating .venv on conda-forge's DOLFINx, with {tools[0]}", flush=True)
    else:
        python = python_for_wheels()
        why = "WHEELS is set" if wants_wheels else "There is no DOLFINx, micromamba, mamba or conda"
        print(f"{why}: creating .venv on community wheels of DOLFINx, with {python}", flush=True)
    shutil.rmtree(VENV, ignore_errors=True)
    if python is None:
        python = conda_python(tools[0])
        description = describe(python)
    return python, description


def main(extras):
    """Make the environment."""
    python, description = choose()
    if subprocess.call([python, "-m", "venv", VENV]):
        sys.exit(
            "Python has no venv module. On Debian or Ubuntu: sudo apt-get install python3-venv"
        )
    constraints = inherit(python, description) if description else []
    if not description:
        extras = [*extras, os.environ.get("WHEELS") or "wheels"]
    if subprocess.call(
        [PYTHON, "-m", "pip", "install", "-q", *constraints, "-e", f"{ROOT}[{','.join(extras)}]"]
    ):
        sys.exit("pip could not install the package; its reason is above.")
    if not has_module(PYTHON, "gmsh"):
        sys.exit(
            "pip has no Gmsh for this machine: install conda's python-gmsh or apt's python3-gmsh."
        )
    require_system(
        lambda: output(PYTHON, "-c", "import gmsh") is not None,
        "Gmsh lacks a system library.",
        GMSH_LIBRARIES,
    )
    compilers = [output(PYTHON, "-c", "import os; print(os.getenv('CC', 'cc').split()[0])"), "gcc"]
    require_system(lambda: on_path(*compilers), "DOLFINx needs a C compiler.", ["gcc", "libc6-dev"])


if __name__ == "__main__":
    main(sys.argv[1:])
