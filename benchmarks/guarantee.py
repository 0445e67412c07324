"""A guaranteed conductance, beside an unguaranteed one from DOLFINx's P2."""

import peers
from common import EXACT_RESISTOR, ends, load, num_cells, print_table, race

import dolfinx_sparseinv as si


def main():
    coarse, fine = load("resistor", 0.27), load("resistor", 0.05)
    nodal, boundaries, results = peers.Nodal(fine, 2), ends(coarse), []

    def ours():
        with si.PoissonProblem(coarse.mesh, 1.0, boundaries, degree=2) as problem:
            results.append(problem.refine_until(1e-4))
        return results[-1].problem

    seconds, (first, *_, last) = race({"ours": ours, "P2": nodal.solve}, 3), results[0].history
    rows = [
        [f"Ours, {len(results[0].history)} passes from {first.cells} cells", last.cells, last.gap],
        ["P2, uniform", num_cells(fine), nodal.solve() / EXACT_RESISTOR - 1],
    ]
    rows = [
        [*row, each, each / seconds["P2"]] for row, each in zip(rows, seconds.values(), strict=True)
    ]
    print_table(["Square resistor", "Cells", "Gap or error", "Seconds", "Over P2"], rows)


if __name__ == "__main__":
    main()
