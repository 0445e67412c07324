"""Palace's regression cases, against its stored results: ``palace.py CHECKOUT [CASE ...]``.

CHECKOUT is a clone of Palace at the commit 86810b19. Times leave out reading the mesh.
"""

import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.constants import epsilon_0, mu_0

import dolfinx_sparseinv as si

ROOT = Path(sys.argv[1]) / "test" / "data" / "regression"
SAPPHIRE, SAPPHIRE_LOSS = np.array([9.3, 9.3, 11.5]), 6e-5
CASES = {}


def case(mesh, scale, refine=0):
    def register(function):
        CASES[function.__name__] = function, mesh, scale, refine
        return function

    return register


def stored(path):
    return np.loadtxt(ROOT / "ref" / path, delimiter=",", skiprows=1, ndmin=2)


def joined(data, *tags):
    return np.concatenate([data.facets(tag) for tag in tags])


def filled(data, permittivity=1.0, tangent=0.0):
    losses = [si.LossTangent(data.cells(1), tangent)] if tangent else []
    return {"permittivity": permittivity * epsilon_0, "permeability": mu_0, "media": losses}


def modes_error(folder, data, near=None, **options):
    theirs = stored(f"{folder}/eig.csv")
    ours = si.resonances(data.mesh, len(theirs), near, **options)
    # Palace's Q has the size of the complex frequency. Equal frequencies come in any order.
    errors = (
        ours.frequencies / theirs[:, 1] / 1e9,
        np.sort(np.hypot(ours.Q, 0.5)) / np.sort(theirs[:, 3]),
    )
    frequency, Q = (100 * abs(each - 1).max() for each in errors)
    return f"{len(theirs)} modes: frequency {frequency:.2g} %, Q {Q:.2g} %"


def sweep_error(folder, data, ports, **options):
    """Of the first column. Palace's signs of a wave port's mode are its own."""
    theirs = stored(f"{folder}/port-S.csv")
    S = si.s_parameters(data.mesh, 1e9 * theirs[:, 0], ports, drive=1, **options)[..., 0]
    columns = theirs[:, 1 : 1 + 2 * S.shape[1]]
    expected = 10 ** (columns[:, ::2] / 20) * np.exp(1j * np.radians(columns[:, 1::2]))
    text = f"{len(S)} frequencies: S11 {abs(S - expected)[:, 0].max():.2g}"
    if S.shape[1] > 1:
        phases = np.angle((S[:, 1] / expected[:, 1]) ** 2, deg=True) / 2
        text += f", phase of S21 {abs(phases).max():.3g} degrees"
    return text


def transient_error(folder, data, ports, frequency, width, exact=None, **options):
    """Palace's pulse is a sine under a Gaussian, which peaks after 4.5 widths."""
    theirs = stored(f"{folder}/port-V.csv")
    times, delay = 1e-9 * theirs[:, 0], 4.5 * width

    def pulse(t):
        return np.sin(2 * np.pi * frequency * (t - delay)) * np.exp(
            -((t - delay) ** 2) / width**2 / 2
        )

    volts = np.sqrt(ports[0].resistance)
    assert abs(volts * pulse(times) - theirs[:, 1]).max() < 1e-6 * volts
    ports[0].waveform = lambda t: volts * pulse(t)
    wave = si.MaxwellSolver(data.mesh, boundaries=ports, degree=2, local_steps=True, **options)
    wave.run(times[-1])
    ours = np.transpose([np.interp(times, p.times, p.voltage) for p in wave.ports.values()])
    text = f"voltages {100 * abs(ours - theirs[:, 2:]).max() / volts:.2g} % of the pulse"
    if exact is not None:
        spectrum = np.fft.rfft(theirs[:, 1], 4096) * exact(np.fft.rfftfreq(4096, times[1]).clip(1))
        errors = np.fft.irfft(spectrum)[: len(times)] - [ours[:, -1], theirs[:, -1]]
        text += "; from theory, we {:.2g} %, Palace {:.2g} %".format(
            *100 * abs(errors).max(1) / volts
        )
    return text


@case("spheres/mesh/spheres.msh", 1e-2)
def spheres(data):
    held = {tag: si.Potential(data.facets(tag)) for tag in (2, 3, 4)}
    ours = si.PoissonProblem(data.mesh, epsilon_0, held, degree=2).conductance_matrix([3, 4])
    return f"C {100 * abs(ours / stored('spheres/terminal-C.csv')[:, 1:] - 1).max():.2g} %"


@case("cylinder/mesh/cylinder_hex.msh", 1e-2, refine=1)
def cylinder_cavity_pec(data):
    walls = data.facets("boundary")
    return modes_error("cylinder/cavity_pec", data, pec=walls, **filled(data, 2.08, 4e-4))


@case("cylinder/mesh/cylinder_prism.msh", 1e-2, refine=1)
def cylinder_cavity_impedance(data):
    walls, medium = si.Impedance(data.facets("boundary"), 0.0184), filled(data, 2.08, 4e-4)
    return modes_error("cylinder/cavity_impedance", data, boundaries=[walls], **medium)


@case("cylinder/mesh/cylinder_hex.msh", 1e-2, refine=1)
def cylinder_driven_wave(data):
    ports, medium = [si.WavePort(data.facets(2))], filled(data, 2.08, 4e-4)
    return sweep_error("cylinder/driven_wave", data, ports, pec=joined(data, 3, 4), **medium)


def periodic_cylinder(folder, data, wavevector=None):
    ends, medium = si.Periodic(data.facets(2), data.facets(3)), filled(data, 2.08, 4e-4)
    options = {"boundaries": [ends], "pec": data.facets(4), "wavevector": wavevector}
    return modes_error(folder, data, **options, **medium)


@case("cylinder/mesh/cylinder_tet.msh", 1e-2, refine=1)
def cylinder_waveguide(data):
    return periodic_cylinder("cylinder/waveguide", data)


@case("cylinder/mesh/cylinder_tet.msh", 1e-2, refine=1)
def cylinder_floquet(data):
    return periodic_cylinder("cylinder/floquet", data, (0, 0, 40))


def floquet_error(folder, data, ports, wall):
    """Of the second row, which is that of the port that is no plane wave."""
    theirs = stored(f"{folder}/port-S.csv")
    sides = [si.Periodic(data.facets(tag), data.facets(tag + 1)) for tag in (1, 3)]
    options = filled(data) | {"pec": data.facets(wall), "edge_correction": False}
    S = si.s_parameters(data.mesh, 1e9 * theirs[:, 0], ports + sides, **options)[:, 1]
    expected = 10 ** (theirs[:, 1::2] / 20) * np.exp(1j * np.radians(theirs[:, 2::2]))
    phases = np.angle((S[:, 0] / expected[:, 0]) ** 2, deg=True) / 2
    return f"S22 {abs(S - expected)[:, 1].max():.2g}, phase of S21 {abs(phases).max():.3g} degrees"


@case("floquet_lumped/mesh/floquet_lumped.msh", 1e-2)
def floquet_lumped(data):
    ports = [si.WavePort(data.facets(5), "+x"), si.Port(data.facets(7), "+x", 377.0)]
    return floquet_error("floquet_lumped/floquet_lumped", data, ports, 8)


@case("floquet_wave/mesh/floquet_wave.msh", 1e-2)
def floquet_wave(data):
    ports = [si.WavePort(data.facets(tag), "+y") for tag in (5, 6)]
    return floquet_error("floquet_wave/floquet_wave", data, ports, 7)


def coaxial_pulse(folder, data, tags):
    ports = [si.Port(data.facets(tag), "+r") for tag in tags]
    medium = filled(data, 2.08) | {"conductivity": 0.04629}

    def last_voltage(frequencies):
        series, shunt = 2j * np.pi * frequencies * mu_0, 2j * np.pi * frequencies * 2.08 * epsilon_0
        Z = np.sqrt(series / (shunt + 0.04629)) * np.log(2.7305 / 0.8192) / (2 * np.pi)
        r, passage = (Z - 50) / (Z + 50), np.exp(-0.04 * np.sqrt(series * (shunt + 0.04629)))
        if len(tags) == 2:
            return passage * (1 - r**2) / (1 - (r * passage) ** 2)
        return (1 + r) * (1 + passage**2) / (1 + r * passage**2)

    return transient_error(
        folder, data, ports, 10e9, 0.05e-9, last_voltage, pec=data.facets(2), **medium
    )


@case("coaxial/mesh/coaxial.msh", 1e-3)
def coaxial_open(data):
    return coaxial_pulse("coaxial/open", data, [3])


@case("coaxial/mesh/coaxial.msh", 1e-3)
def coaxial_matched(data):
    return coaxial_pulse("coaxial/matched", data, [3, 4])


@case("coaxial/mesh/coaxial.msh", 1e-3, refine=1)
def coaxial_lumped_wave(data):
    ports = [si.Port(data.facets(3), "+r", 100.0), si.WavePort(data.facets(4))]
    medium = filled(data, 2.08, 4e-4)
    return sweep_error("coaxial/lumped_wave", data, ports, pec=data.facets(2), **medium)


@case("rational_impedance/mesh/parallel_plate.msh", 1e-3)
def rational_impedance(data):
    """Its rational function is that of R, L and C in parallel."""
    R, L = 376.730313668, 5.995849163282243e-9
    parts = [
        si.Port(data.facets(4), "+y"),
        si.Impedance(data.facets(5), R, L, 9.5426903e-20 / R / L),
    ]
    folder = "rational_impedance/rational"
    return sweep_error(folder, data, parts, pec=data.facets(2), **filled(data))


def coplanar(data, conductors, absorbing):
    """Our loss tangent is a scalar, and Palace has no correction at edges."""
    return {
        "permittivity": data.material({1: epsilon_0, 2: epsilon_0 * SAPPHIRE}),
        "permeability": mu_0,
        "media": [si.LossTangent(data.cells(2), SAPPHIRE_LOSS)],
        "pec": joined(data, *conductors),
        "absorbing": data.facets(absorbing),
        "edge_correction": False,
    }


def lumped_ports(data):
    return [si.Port([data.facets(k), data.facets(k + 4)], ["+y", "-y"], 56.02) for k in range(5, 9)]


def wave_ports(data, **drive):
    return [si.WavePort(data.facets(tag), **drive) for tag in range(4, 8)]


@case("cpw/mesh/cpw_lumped_0.msh", 1e-6)
def cpw_lumped_uniform(data):
    return sweep_error("cpw/lumped_uniform", data, lumped_ports(data), **coplanar(data, [13], 4))


@case("cpw/mesh/cpw_lumped_0.msh", 1e-6)
def cpw_lumped_adaptive(data):
    return sweep_error("cpw/lumped_adaptive", data, lumped_ports(data), **coplanar(data, [13], 4))


@case("cpw/mesh/cpw_lumped_0.msh", 1e-6)
def cpw_lumped_eigen(data):
    options = coplanar(data, [13], 4) | {"boundaries": lumped_ports(data)}
    return modes_error("cpw/lumped_eigen", data, 16e9, **options)


@case("cpw/mesh/cpw_wave_0.msh", 1e-6)
def cpw_wave_uniform(data):
    return sweep_error("cpw/wave_uniform", data, wave_ports(data), **coplanar(data, [8, 9, 11], 10))


@case("cpw/mesh/cpw_wave_0.msh", 1e-6)
def cpw_wave_adaptive(data):
    options = coplanar(data, [8, 9, 11], 10)
    return sweep_error("cpw/wave_adaptive", data, wave_ports(data), **options)


@case("cpw/mesh/cpw_wave_0.msh", 1e-6)
def cpw_wave_eigen(data):
    options = coplanar(data, [8, 9, 11], 10) | {"boundaries": wave_ports(data)}
    return modes_error("cpw/wave_eigen", data, 13e9, **options)


@case("cpw/mesh/cpw_wave_0.msh", 1e-6)
def cpw_wave_2dmode(data):
    ports = wave_ports(data, waveform=si.Pulse(17e9, 17e9))[:1]
    wave = si.MaxwellSolver(data.mesh, boundaries=ports, degree=2, **coplanar(data, [8, 9, 11], 10))
    ours = wave.ports[1].mode.propagation_constant([17e9])[0].imag
    return f"wavenumber {100 * abs(ours / stored('cpw/wave_2dmode/mode-kn.csv')[0, 1] - 1):.2g} %"


@case("adapter/mesh/adapter.msh", 1e-2)
def adapter_hybrid(data):
    options = filled(data) | {"boundaries": [si.WavePort(data.facets(tag)) for tag in (2, 3)]}
    return modes_error("adapter/hybrid", data, 10.88e9, pec=data.facets(4), **options)


@case("adapter/mesh/adapter.msh", 1e-2)
def adapter_driven_synth(data):
    ports = [si.WavePort(data.facets(tag)) for tag in (2, 3)]
    return sweep_error("adapter/driven_synth", data, ports, pec=data.facets(4), **filled(data))


@case("cavity2d/mesh/cavity2d.msh", 1.0)
def cavity2d_eigenmode(data):
    walls = data.facets("boundary")
    return modes_error("cavity2d/eigenmode", data, pec=walls, **filled(data, 2.08, 4e-4))


@case("cavity2d/mesh/cavity2d.msh", 1.0)
def cavity2d_driven(data):
    ports = [si.Port(data.facets(2), "+x")]
    return sweep_error("cavity2d/driven", data, ports, pec=data.facets(3), **filled(data))


@case("cavity2d/mesh/cavity2d.msh", 1.0)
def cavity2d_transient(data):
    ports, options = [si.Port(data.facets(2), "+x")], filled(data) | {"pec": data.facets(3)}
    return transient_error("cavity2d/transient", data, ports, 0.15e9, 2e-9, **options)


@case("cpw2d/mesh/cpw2d_thin.msh", 1e-6)
def cpw2d_thin(data):
    permittivity = data.material({1: 11.47, 2: 1.0})
    line = si.transmission_line(data.mesh, data.facets(1), data.facets(2), permittivity)
    index = stored("cpw2d/thin/mode-kn.csv")[0, 3]
    errors = (
        np.sqrt(line.effective_permittivity) / index,
        line.impedance / stored("cpw2d/thin/mode-Z.csv")[0, 1],
    )
    return "first mode: index {:.2g} %, impedance {:.2g} %".format(*100 * abs(np.array(errors) - 1))


def main():
    warnings.simplefilter("ignore", UserWarning)
    for name in sys.argv[2:] or CASES:
        function, mesh, scale, refine = CASES[name]
        data = si.read_mesh(ROOT / "input" / mesh, scale=scale, curved=True, refine=refine)
        start = time.perf_counter()
        errors = function(data)
        if MPI.COMM_WORLD.rank == 0:
            print(f"| `{name}` | {errors} | {time.perf_counter() - start:.1f} |", flush=True)


if __name__ == "__main__":
    main()
