"""Jobs for openEMS, which has a Python of its own: `openEMS_peer.py TASK ...` prints JSON."""

import itertools
import json
import sys
import tempfile
import time

import numpy as np
from board_shapes import BOARDS
from CSXCAD import ContinuousStructure
from openEMS import openEMS

vars(np).update(float=float, int=int, complex=complex)  # which its version 0.0.35 still uses


def graded(fixed, spans, coarsest):
    """Lines through the fixed ones. A span's spacing grows by 1.4 a cell beyond it."""
    lines = []
    for start, end in itertools.pairwise(np.unique(np.round(fixed, 9))):
        x = np.linspace(start, end, 1001)
        spacings = [size + 0.4 * np.abs(x - x.clip(low, high)) for low, high, size in spans]
        counts = np.cumsum(1 / np.min([*spacings, np.full(len(x), coarsest)], axis=0))
        counts = (counts - counts[0]) * (x[1] - x[0])
        count = max(int(np.ceil(counts[-1] - 0.25)), 1)
        lines.append(np.interp(np.linspace(0, counts[-1], count + 1), counts, x))
    return np.unique(np.concatenate(lines).round(9))


def lines_across(board, axis, size, under_metal, coarsest):
    """A straight rim has a line a third of a cell inside, and one two thirds outside."""
    planes = {low[axis] for low, high in board.gaps if low[axis] == high[axis]}
    fixed = [*planes, *(corner[axis] for corner in board.box)]
    spans = [(low[axis], high[axis], under_metal) for low, high in board.strips]
    rims = {(strip[end][axis], 2 * end - 1) for strip in board.strips for end in (0, 1)}
    for rim, outward in rims:
        # A feed ends on a port, and on the wider strip in the middle.
        if rim not in planes and not ((rim, -outward) in rims and outward * rim < 0):
            fixed += [rim - outward * size / 3, rim + outward * 2 * size / 3]
            spans.append((rim - size, rim + size, size))
    if len(board.gaps) == 1:  # the antennas' narrow feed
        fixed += [corner[axis] for corner in board.gaps[0]]
    if board.disc:
        spans.append((-board.disc - size, board.disc + size, size))
    return graded(fixed, spans, coarsest)


def sweep(name, size, layers, in_air, under_metal, nanoseconds):
    """The board's figure and the seconds that it takes, with the set-up and the transform."""
    start, board, size = time.perf_counter(), BOARDS[name], float(size)
    low, high = 1e9 * board.frequencies[[0, -1]]
    fdtd = openEMS(EndCriteria=1e-12, MaxTime=1e-9 * float(nanoseconds))
    structure = ContinuousStructure()
    fdtd.SetGaussExcite((low + high) / 2, (high - low) / 2)
    fdtd.SetBoundaryCond(["MUR"] * 4 + ["PEC", "MUR"])
    fdtd.SetCSX(structure)
    grid, coarsest = structure.GetGrid(), 299.8e9 / high / float(in_air)
    grid.SetDeltaUnit(1e-3)
    for axis in (0, 1):
        grid.AddLine(
            "xy"[axis],
            lines_across(board, axis, size, 299.8e9 / high / float(under_metal), coarsest),
        )
    inside, top = np.linspace(0, board.thickness, int(layers) + 1), board.box[1][2]
    grid.AddLine("z", graded([*inside, top], [(0, board.thickness, inside[1])], coarsest))
    substrate = structure.AddMaterial("substrate", epsilon=board.permittivity)
    substrate.AddBox(board.box[0], [*board.box[1][:2], board.thickness], priority=0)
    metal = structure.AddMetal("metal")
    for strip in board.strips:
        metal.AddBox(*strip, priority=10)
    if board.disc:
        rim = board.disc * np.exp(2j * np.pi * np.arange(360) / 360)
        metal.AddPolygon([rim.real, rim.imag], "z", board.thickness, priority=10)
    ports = [
        fdtd.AddLumpedPort(k + 1, 50, *map(list, gap), "z", float(k == 0), priority=5)
        for k, gap in enumerate(board.gaps)
    ]
    with tempfile.TemporaryDirectory() as folder:
        fdtd.Run(folder, verbose=0, numThreads=1)
        for port in ports:
            port.CalcPort(folder, 1e9 * board.frequencies)
    S = np.transpose([port.uf_ref / ports[0].uf_inc for port in ports])
    return board.figure(S), time.perf_counter() - start


if __name__ == "__main__":
    print("RESULT", json.dumps(globals()[sys.argv[1]](*sys.argv[2:])), flush=True)
