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


if __name__ == "__main__":
    print("RESULT", json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
