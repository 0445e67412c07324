"""Palace's coplanar waveguide: local steps, the cost of ports, and a frequency-domain peer.

SPARSEINV_MESHES names the mesh's folder. The peer needs complex PETSc: this Python's, or that of
the one which COMPLEX_PYTHON names.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from common import print_table, race
from dolfinx import fem

import dolfinx_sparseinv as si

EPSILON, MU, OHMS = 8.8541878188e-12, 1.25663706127e-6, 56.02
FREQUENCIES = np.linspace(2e9, 32e9, 101)

#: The peer solves one frequency in so many, since each costs it the same.
EVERY = 25


def waveguide():
    data = si.read_mesh(
        Path(os.environ["SPARSEINV_MESHES"]) / "palace_cpw_lumped_0.msh", scale=1e-6
    )
    permittivity = data.material({"air": EPSILON, "si": EPSILON * np.array([9.3, 9.3, 11.5])})
    ports = [
        si.Port([data.facets(k), data.facets(k + 4)], ["+y", "-y"], OHMS) for k in (5, 6, 7, 8)
    ]
    options = {"permittivity": permittivity, "permeability": MU, "pec": data.facets(13)}
    return data, ports, options


def steps():
    data, ports, options = waveguide()
    walls = {"absorbing": data.facets(4), "boundaries": ports}
    choices = {
        "Bare": {},
        "With the ports": {"boundaries": ports},
        "And the absorbing wall": walls,
        "And local steps": walls | {"local_steps": True},
    }
    waves = {
        name: si.MaxwellSolver(data.mesh, degree=2, **options, **more)
        for name, more in choices.items()
    }
    seconds = race({name: lambda wave=wave: wave.step(100) for name, wave in waves.items()}, 9)
    rows = [
        [name, 10 * each, 1e15 * waves[name].dt, 1e-14 * each / waves[name].dt]
        for name, each in seconds.items()
    ]
    print_table(["Degree 2", "ms a step", "Step (fs)", "Seconds for 1 ps"], rows)


def ours(drive=1):
    data, ports, options = waveguide()
    options |= {"absorbing": data.facets(4), "drive": drive}
    start = time.perf_counter()
    S = si.s_parameters(data.mesh, FREQUENCIES, ports, **options)
    return time.perf_counter() - start, S[::EVERY, 0, 0]


def four_ports():
    seconds = race({"one": ours, "four": lambda: ours(None)}, 1)
    row = [*seconds.values(), seconds["four"] / seconds["one"]]
    print_table(["Seconds with one port driven", "With all four", "Ratio"], [row])


def peer():
    """N1curl 2 and MUMPS's symmetric factorisation, with its analysis and the matrices reused."""
    import peers

    data, _, options = waveguide()
    mesh, epsilon = data.mesh, options["permittivity"]
    V, n = fem.functionspace(mesh, ("N1curl", 2)), ufl.FacetNormal(mesh)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [peers.zero_on(V, options["pec"])]
    dS, ds = (ufl.Measure(kind, mesh, subdomain_data=data.facet_tags) for kind in ("dS", "ds"))
    area = fem.assemble_scalar(fem.form(1 * dS(5))).real
    length = np.ptp(mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 2, data.facets(5)), 1])
    jacobians, width = ufl.inner(ufl.cross(n, u), ufl.cross(n, v)), area / length
    sheets = jacobians("+") * length / (2 * OHMS * width) * dS(tuple(range(5, 13)))
    forms = [
        ufl.inner(ufl.curl(u), ufl.curl(v)) / MU * ufl.dx,
        ufl.inner(epsilon * u, v) * ufl.dx,
        sheets + ufl.sqrt(epsilon[0, 0] / MU) * jacobians * ds(4),
        ufl.conj(v[1])("+") / (2 * width) * dS(5) - ufl.conj(v[1])("+") / (2 * width) * dS(9),
    ]
    *forms, voltage = map(fem.form, forms)
    start = time.perf_counter()
    K, M, G = (peers.assemble(form, bcs) for form in forms)
    b = peers.fem_petsc.assemble_vector(voltage)
    bcs[0].set(b.array)
    pruned = scipy.sparse.csr_array(G.getValuesCSR()[::-1], shape=G.getSize())
    pruned.data[abs(pruned.data) < 1e-14 / OHMS] = 0
    pruned.eliminate_zeros()  # inner facets would couple the unknowns of both their cells
    G = type(G)().createAIJ(pruned.shape, csr=(pruned.indptr, pruned.indices, pruned.data))
    A, x = K.copy(), b.duplicate()
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    reflections, marks, ksp = [], [], None
    for omega in 2 * np.pi * FREQUENCIES[::EVERY]:
        K.copy(A, structure=A.Structure.SAME)
        A.axpy(-(omega**2), M, structure=A.Structure.SAME)
        A.axpy(1j * omega, G, structure=A.Structure.SUBSET)
        A.setOption(A.Option.SYMMETRIC, True)
        ksp = ksp or peers.solver(A, options)
        ksp.solve(b, x)
        reflections.append(2j * omega / OHMS * x.tDot(b) - 1)
        marks.append(time.perf_counter() - start)
    return marks[0] + (len(FREQUENCIES) - 1) * np.median(np.diff(marks)), reflections


def against_the_frequency_domain():
    pythons = {"ours": sys.executable, "peer": os.environ.get("COMPLEX_PYTHON", sys.executable)}
    if "COMPLEX_PYTHON" not in os.environ and dolfinx.default_scalar_type != np.complex128:
        del pythons["peer"]
    rows = [
        [task, *json.loads(subprocess.check_output([python, "-Wignore", __file__, task]))]
        for task, python in pythons.items()
    ]
    print_table(["101 frequencies", "Seconds", "Peak (GB)", "S11 (dB) at five of them"], rows)


if __name__ == "__main__":
    if sys.argv[1:] in (["ours"], ["peer"]):
        seconds, S = globals()[sys.argv[1]]()
        # `ru_maxrss` would count the parent's peak too, which an exec keeps.
        peak = 1024e-9 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        print(json.dumps([seconds, peak, np.round(20 * np.log10(np.abs(S)), 1).tolist()]))
    elif "SPARSEINV_MESHES" in os.environ:
        for name in sys.argv[1:] or ["steps", "four_ports", "against_the_frequency_domain"]:
            globals()[name]()
