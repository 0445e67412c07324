"""Each job beside its peer, in one run."""

import functools
import itertools

from mpi4py import MPI  # noqa: F401

import numpy as np
import peers
from common import (
    SQUARE_SIZE,
    ends,
    in_child,
    initial_field,
    load,
    mesh_to_flux,
    num_cells,
    print_table,
    race,
    repeated,
    triad,
)
from dolfinx import fem

import dolfinx_sparseinv as si


def row(work, peer, ours, theirs):
    """Times are in seconds."""
    print(f"  {work}: {theirs / ours:.3g}", flush=True)
    return {"work": work, "peer": peer, "ours": ours, "theirs": theirs}


def best_peer(seconds):
    name = min((name for name in seconds if name not in ("ours", "triad")), key=seconds.get)
    return name, seconds["ours"], seconds[name]


def inverse(data, family, name):
    V, dim = fem.functionspace(data.mesh, (family, 1)), data.mesh.topology.dim
    form = peers.mass_form(V)
    seconds = race(
        {
            "ours": lambda: si.assemble_inverse_mass(V),
            f"{family} mass assembly": lambda: peers.assemble(form),
        }
    )
    yield row(f"{name} inverse assembly", *best_peer(seconds))

    operator, mass = si.inverse_mass_operator(V), peers.assemble(form)
    u = fem.Function(V)
    u.interpolate(lambda x: initial_field(x + 0.1 * (dim == 2))[:dim])
    b, x = mass.createVecs()
    mass.mult(u.x.petsc_vec, b)
    streams = np.ones((3, 20_000_000))
    solves = {
        key: functools.partial(ksp.solve, b, x) for key, ksp in peers.mass_solvers(mass).items()
    }
    seconds = race(
        {
            "ours": repeated(lambda: operator.mult(b, x), 20),
            "triad": lambda: triad(*streams),
            **solves,
        },
        9,
    )
    seconds["ours"] /= 20
    yield row(f"{name} inverse product", *best_peer(seconds))

    # Each entity has seven doubles and an index at each vertex; x is read, y zeroed and updated.
    traffic = x.getSize() * (60 * (2 if family == "N1curl" else 3) + 32)
    streaming = seconds["triad"] * traffic / streams.nbytes
    yield row(f"{name} product's bandwidth", "triad over as many bytes", seconds["ours"], streaming)


def poisson(data, names):
    boundaries, mixed = ends(data), peers.Mixed(data, 1.0)
    expected = mixed.solve()
    assert abs(mesh_to_flux(data, boundaries, "mh").currents["high"] / expected - 1) < 1e-6
    ours = {name: functools.partial(mesh_to_flux, data, boundaries, name.lower()) for name in names}
    mixed_solves = {"tuned": mixed.solve, "default": lambda: mixed.solve({"pc_type": "gamg"})}
    seconds = race(ours | mixed_solves, 3)
    for name in names:
        theirs = min(seconds["tuned"], seconds["default"])
        yield row(f"{name}, mesh to flux", "RT x DG0, MINRES + GAMG", seconds[name], theirs)


def maxwell(data):
    wave = si.MaxwellSolver(data.mesh, pec=data.facets("boundary"))
    peer = peers.Leapfrog(data, initial_field)
    wave.set_fields(E=initial_field)
    steps = {name: repeated(functools.partial(peer.step, name), 5) for name in peer.solvers}
    name, ours, theirs = best_peer(race({"ours": lambda: wave.step(100), **steps}))
    yield row(
        "Maxwell, per unit of time",
        f"leapfrog, {name}",
        ours / (100 * wave.dt),
        theirs / (5 * peer.dt),
    )


def triangles():
    data = load("square", SQUARE_SIZE)
    print(f"  {num_cells(data):,} triangles")
    _, product = itertools.islice(inverse(data, "N1curl", "Edge"), 2)
    for each in (product, *poisson(data, ["DSP"])):
        yield each | {"work": f"{each['work']}, triangles"}


def two_ranks():
    runs = [[in_child(ranks, "speed") for ranks in (1, 2)] for _ in range(3)]
    for name in ("DSP", "Maxwell"):
        one, two = np.median([[each[name] for each in pair] for pair in runs], axis=0).tolist()
        yield row(f"{name} on 2 ranks", "ourselves on 1", two, one)


def main():
    data = load()
    rows = [
        *inverse(data, "N1curl", "Edge"),
        *inverse(data, "RT", "Face"),
        *poisson(data, ["DSP", "MH"]),
        *maxwell(data),
        *two_ranks(),
        *triangles(),
    ]
    print(f"\nUnit cube, {num_cells(data):,} tetrahedra\n")
    lines = [[*each.values(), each["theirs"] / each["ours"]] for each in rows]
    print_table(["Work", "Peer", "Ours (s)", "Peer (s)", "Speed-up"], lines)


if __name__ == "__main__":
    main()
