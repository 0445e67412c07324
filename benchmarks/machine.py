"""The machine and the libraries, which head the output of `make bench`."""

import os
import platform
import re
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numba
from common import print_table
from petsc4py import PETSc


def processor():
    """Its name; with Linux's family and model, which a virtual machine's name leaves out."""
    path = Path("/proc/cpuinfo")
    text = path.read_text() if path.exists() else ""
    found = dict(re.findall(r"(?m)^(model name|cpu family|model)\s*: (.*)", text))
    return ", ".join(f"{key} {value}" for key, value in found.items()) or platform.processor()


if __name__ == "__main__":
    vendor, version = MPI.get_vendor()
    rows = {
        "Processor": processor(),
        "Cores": os.cpu_count(),
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        vendor: ".".join(map(str, version)),
        "Numba": numba.__version__,
        "Gmsh": gmsh.__version__,
    }
    print_table(["Machine", ""], rows.items())
