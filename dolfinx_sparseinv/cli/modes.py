"""``sparseinv modes``."""

import argparse

import numpy as np

from .._progress import Progress
from ..maxwell.analysis.modes import cavity_modes
from . import output
from .common import EPSILON_0, MU_0, Report, coefficient, load, surface, table
from .slices import draw_slices

_MOST_PICTURES = 6


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Find the resonances, and write their fields if asked."""
    data = load(arguments, degree := arguments.degree or 1)
    relative = coefficient(data, arguments.material, 1.0)
    pec = np.concatenate([surface(data, tag) for tag in arguments.pec or ["boundary"]])
    with output.folder(arguments.output) as scratch:
        progress.show("searching for modes")
        angular, modes = cavity_modes(
            data.mesh,
            arguments.count,
            relative,
            EPSILON_0 * MU_0,  # so that frequencies are in hertz, and the modes keep their scale
            pec,
            near=arguments.near,
            degree=degree,
            method=arguments.method,
            edge_correction=arguments.edge_correction,
        )
        frequencies = (angular / (2 * np.pi)).tolist()
        numbers = {"frequencies": frequencies}
        if scratch is not None:
            progress.show(f"writing {arguments.output}")
            fields = {mode.name: mode for mode in modes} | {"material": relative}
            pictured = {
                f"|E| of mode {k + 1}, {frequencies[k]:.4g} Hz": mode
                for k, mode in enumerate(modes[:_MOST_PICTURES])
            }
            output.save(scratch, numbers, fields)
            draw_slices(scratch / "slice.png", pictured, relative, [pec])
    return Report(numbers, table(("mode", "frequency (Hz)"), *enumerate(frequencies, start=1)))
