"""The phases of the products, of dsp and of a time step: what stops each from being faster."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from common import in_child, load, num_cells, print_table, race, repeated, triad
from dolfinx import fem

import dolfinx_sparseinv as si
from dolfinx_sparseinv.mass import products
from dolfinx_sparseinv.mass.blocks import Method
from dolfinx_sparseinv.mass.inverse import inverse_mass
from dolfinx_sparseinv.maxwell.stepping.leapfrog import Leapfrog


@numba.njit
def gather(indices, source, result):
    for i in range(len(indices)):
        result[i] = source[indices[i]]


def bandwidth(V):
    """The product's part of the triad's rate, as it is and with unknowns numbered by first use."""
    blocks = inverse_mass(V, 1.0, (), Method("hybrid"))
    given = blocks.by_entity
    order = np.argsort(np.unique(given, return_index=True)[1]).astype(np.uint32)
    places = np.argsort(order).astype(np.uint32)
    (x, y, u, v), streams, local = np.ones((4, len(order))), np.ones((3, 20_000_000)), places[given]

    def product(entities, x, y):
        y.fill(0)
        blocks.add_product(entities, x, entities, y)

    def permuted():
        gather(order, x, u)
        product(local, u, v)
        gather(places, v, y)

    ways = [lambda: product(given, x, y), lambda: product(local, x, y), permuted]
    contestants = {k: repeated(way, 20) for k, way in enumerate(ways)}
    *seconds, streaming = race({**contestants, "triad": lambda: triad(*streams)}, 15).values()
    traffic = blocks.factors.nbytes + given.nbytes + 4 * x.nbytes
    return [20 * traffic / each / (streams.nbytes / streaming) for each in seconds]


def instructions():
    """The floating-point instructions of the product's kernel on x86, by the doubles in each."""
    kernel = numba.njit(error_model="numpy")(products.multiply.py_func)  # cached code is opaque
    kernel.compile(products.multiply.signatures[0])
    (code,) = kernel.inspect_asm().values()
    found = re.findall(r"\bv?(?:fn?madd\d+|mul|add)([ps])d\s.*%([xyz])mm\d+$", code, re.MULTILINE)
    widths = [1 if kind == "s" else {"x": 2, "y": 4, "z": 8}[size] for kind, size in found]
    return [[width, widths.count(width)] for width in sorted(set(widths))]


def wave_step(size):
    """Nanoseconds a cell at degree 2: both halves of a step, and a triad over the step's bytes."""
    data, streams, rows = load(size=size), np.ones((3, 20_000_000)), []
    wave, count = si.MaxwellSolver(data.mesh, degree=2), num_cells(data)
    operator, rate = wave.simulation.model.operator, race({0: lambda: triad(*streams)})[0]
    for width in (1, 4):
        fields, curl_curl = Leapfrog(operator.lossless_inverse(width), 1.0), operator.stiffness
        product, clocks = curl_curl.product(width), []
        for _ in range(max(10_000_000 // count, 50)):
            start = time.perf_counter()
            product(fields.a, fields.d)
            middle = time.perf_counter()
            fields.inverse.apply(fields.d, fields.e, fields.values, -1.0, fields.a)
            clocks.append([middle - start, time.perf_counter() - middle])
        # Seven passes over a vector; the blocks; and a cell's 24 indices and 6 metric entries.
        traffic = 7 * fields.d.nbytes + operator._entries.nbytes + 144 * count
        seconds = *np.median(clocks, axis=0), rate * traffic / streams.nbytes
        rows.append([count, width, *(1e9 * each / count for each in seconds)])
    return rows


def main():
    rows = [*wave_step(0.12), *wave_step(0.036)]
    print_table(["Cells", "Fields", "Curl-curl, ns a cell", "Inverse mass", "Triad"], rows)
    mesh = load().mesh
    rows = [[name, *bandwidth(fem.functionspace(mesh, (name, 1)))] for name in ("N1curl", "RT")]
    print_table(["Part of the triad", "DOLFINx's numbering", "Renumbered", "And permuted"], rows)
    print_table(["Doubles", "Instructions"], instructions())
    one, two = (in_child(ranks, "phases") for ranks in (1, 2))
    with ThreadPoolExecutor() as pool:  # perfect parallelism, with the cache and memory shared
        twin, _ = pool.map(in_child, (1, 1), ("phases", "phases"))
    rows = [[k, one[k], one[k] / two[k], 2 * one[k] / twin[k]] for k in one]
    print_table(["DSP, mesh to flux", "Seconds", "Speed-up on 2 ranks", "Of 2 separate runs"], rows)


if __name__ == "__main__":
    main()
