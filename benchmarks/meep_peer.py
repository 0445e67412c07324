"""Jobs for Meep, which often has a Python of its own: `meep_peer.py TASK ...` prints JSON."""

import json
import sys
import time

import meep
import numpy as np

meep.verbosity(0)


def standing_wave(resolution, duration):
    """The step, E at a point after each, and the seconds that the steps take."""
    simulation = meep.Simulation(
        meep.Vector3(1, 1, 1), resolution=int(resolution), Courant=0.95 / np.sqrt(3)
    )
    simulation.init_sim()
    simulation.fields.require_component(meep.Ez)
    simulation.initialize_field(
        meep.Dz, lambda p: np.cos(3 * np.pi * p.x) * np.cos(3 * np.pi * p.y)
    )
    fields, point, samples, seconds = simulation.fields, meep.vec(0.03, 0.02, 0.01), [], 0.0
    for _ in range(int(float(duration) / fields.dt)):
        start = time.perf_counter()
        fields.step()
        seconds += time.perf_counter() - start
        samples.append(fields.get_field(meep.Ez, point).real)
    return fields.dt, samples, seconds


def sphere(resolution):
    """Efficiencies at ka = 1 and 2, with subpixel smoothing; and the seconds of both runs."""
    start, reach, point = time.perf_counter(), 1.35, meep.Vector3
    frequencies, incident = [1 / (2 * np.pi), 2 / (2 * np.pi)], []
    pulse = meep.GaussianSource(0.24, fwidth=0.8, cutoff=4, is_integrated=True)
    for geometry in ([], [meep.Sphere(1, material=meep.Medium(index=2))]):
        simulation = meep.Simulation(
            point(6.4, 6.4, 6.4),
            int(resolution),
            geometry,
            [meep.Source(pulse, meep.Ex, point(z=-1.7), size=point(6.4, 6.4, 0))],
            boundary_layers=[meep.PML(1.5)],
            k_point=point(),
        )
        sides = [
            meep.FluxRegion(
                point(*(sign * reach * axis)), point(*(2 * reach * (1 - axis))), weight=sign
            )
            for axis in np.eye(3)
            for sign in (1, -1)
        ]
        box = simulation.add_flux(frequencies, *sides)
        front = simulation.add_flux(frequencies, sides[4])
        if geometry:
            simulation.load_minus_flux_data(box, incident[0])
        simulation.run(until_after_sources=40 if geometry else 6)
        incident += [simulation.get_flux_data(box), np.array(meep.get_fluxes(front))]
    efficiencies = np.array(meep.get_fluxes(box)) / incident[1] * (2 * reach) ** 2 / np.pi
    return efficiencies.tolist(), time.perf_counter() - start


def rod_bands(polarization, resolution, *wavevectors):
    """MPB's four lowest bands of rods at some "kx,ky" in cycles, and the seconds that they take."""
    from meep import mpb

    solver = mpb.ModeSolver(
        geometry_lattice=meep.Lattice(size=meep.Vector3(1, 1)),
        geometry=[meep.Cylinder(0.2, material=meep.Medium(epsilon=8.9))],
        k_points=[meep.Vector3(*map(float, each.split(","))) for each in wavevectors],
        resolution=int(resolution),
        num_bands=4,
        tolerance=1e-5 if int(resolution) < 200 else 1e-8,
    )
    start = time.perf_counter()
    (solver.run_te if polarization == "in-plane" else solver.run_tm)()
    return solver.all_freqs.tolist(), time.perf_counter() - start


if __name__ == "__main__":
    print("RESULT", json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
