"""What identifies a set-up to a saved state, alike on any number of ranks."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from .._collective import global_sum, warn
from .._types import Array
from ..grid.keys import key_sum, mix
from .model.model import Model, Part
from .operator import MaxwellOperator
from .operator.layouts import cell_keys, dof_entries, facet_set_key
from .stepping.driven_field import DrivenField
from .stepping.monitor import Monitor
from .stepping.source import SourceTerm
from .stepping.waveforms import Pulse

#: Numbers that differ by more than this part of the largest in their list tell of another set-up.
_TOLERANCE = 1e-9

#: The same for the time step, whose default comes from an eigensolver.
_STEP_TOLERANCE = 1e-5

#: A waveform is read in every step, or at so many times if the steps are more.
_MOST_SAMPLES = 100_000


def _checksum(operator: MaxwellOperator, keys: Array, rows: Array) -> list[float]:
    """Return 1, and sums of all ranks' rows of about unit size with weights from their keys."""
    weights = mix(keys).astype(np.float64) / 2.0**63 - 1
    sums = global_sum(operator.grid.comm, np.append(weights @ rows, len(keys)))
    return [1.0, *(sums[:-1] / np.sqrt(max(sums[-1], 1))).tolist()]


def _material(operator: MaxwellOperator, tensors: Array | None) -> list[float]:
    """Return a checksum of tensors, shape (cells, points, 3, 3), in which weak ones count too."""
    owned = slice(operator.grid.num_cells)
    means = (
        np.zeros((owned.stop, 9)) if tensors is None else tensors[owned].mean(axis=1).reshape(-1, 9)
    )
    sizes = np.where(means.any(axis=1), np.abs(means).max(axis=1), 1.0)[:, None]
    return _checksum(
        operator, cell_keys(operator)[owned], np.hstack([np.log(sizes), means / sizes])
    )


def _load(operator: MaxwellOperator, load: Array) -> list[float]:
    """Return a checksum of a source's load in the block dofs."""
    size = operator.grid.comm.allreduce(np.abs(load).max(initial=0), op=max) or 1.0
    groups = dof_entries(operator, np.arange(len(load)), is_load=True)
    rows = [entries.read(load[None]) for entries in groups]
    squares = global_sum(operator.grid.comm, sum(np.sum((r / size) ** 2) for _, r in rows))
    norm = np.sqrt(squares) * size or 1.0
    sums = [x for keys, r in rows for x in _checksum(operator, keys, r / norm)]
    return [float(np.log(norm)), *sums]


def _plain(value: Any, times: Array) -> Any:
    """Return a part's field as a JSON value. A waveform stands as sums of its values."""
    if callable(value):
        if len(times) and value(times[-1].item()) != value(times[-1].item()):
            warn(
                "a waveform gives two values for one time, so save() and load() disturb it and "
                "cannot compare it; make it a function of t alone, as by drawing noise beforehand"
            )
            return "no function of t"
        times = times[times < (getattr(value, "duration", None) or np.inf)]
        samples = np.array([np.real(value(t)) for t in times.tolist()], dtype=np.float64)
        weights = np.cos(np.arange(len(times)) ** 2.0)  # so that no pulse sums to zero
        sums = np.bincount(np.arange(len(times)) % 16, weights * samples, 16).astype(float)
        band = [value.low, value.high] if isinstance(value, Pulse) else None
        return {"sums": sums.tolist(), "band": band}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), times)
    if isinstance(value, list | tuple):
        return [_plain(each, times) for each in value]
    if value is None or isinstance(value, bool | str):
        return value
    return float(value.real) if isinstance(value, numbers.Complex) else type(value).__name__


def _of_part(model: Model, name: str, part: Part, times: Array) -> dict[str, Any]:
    """Return a part's settings and its location, by the words that a message uses for them."""
    operator, footprint = model.operator, model.regions.footprints[name]
    owned = slice(model.grid.num_cells)
    described: dict[str, Any] = {}
    for what, marks in footprint.sheets:
        described[f"the location of {what}"] = str(facet_set_key(operator, marks))
    for cells in (footprint.layer, footprint.medium):
        if cells is not None:
            key = key_sum(model.grid.comm, cell_keys(operator)[owned][cells[owned]])
            described[f"the location of {name}"] = str(key)
    for field in dataclasses.fields(cast(Any, part)):
        if field.compare and field.name not in ("facets", "opposite", "cells"):
            described[f"the setting {field.name!r} of {name}"] = _plain(
                getattr(part, field.name), times
            )
    return described


def signature(
    model: Model, field: DrivenField, monitors: Sequence[Monitor], t: float, dt: float
) -> dict[str, Any]:
    """Return JSON values that describe a run's set-up, by the words that messages use. Collective.

    Waveforms are read about ``dt`` apart and only before the time ``t``, so a resumed run may
    change their future.
    """
    operator, grid, step = model.operator, model.grid, model.time_step
    keys, owned = cell_keys(operator)[: grid.num_cells], slice(grid.num_cells)
    described: dict[str, Any] = {
        "the mesh": f"{grid.cells.size_global} cells, {key_sum(grid.comm, keys)}",
        "the degree": operator.degree,
        "the polarization": "out-of-plane" if operator.is_out_of_plane else "in-plane",
        "the curvature of the cells": _checksum(operator, keys, np.log(grid.volumes[owned, None])),
        "the method": operator.method.name if operator.element.is_summed else None,
        "the permittivity": _material(operator, operator.permittivity),
        "the permeability": _material(operator, operator.reluctivity),
        "the conductivity": _material(operator, model.conductivity),
        "the location of the conducting facets": str(facet_set_key(operator, model.regions.pec)),
        "the location of the absorbing facets": str(
            facet_set_key(operator, model.regions.absorbing)
        ),
    }
    count = min(round(t / dt), _MOST_SAMPLES)
    times = (np.arange(count) + 0.5) * t / max(count, 1)
    for name, part in model.parts.items():
        described |= _of_part(model, name, part, times)
        for term in field.parts[name]:
            if isinstance(term, SourceTerm) and term.load is not None:
                described[f"the shape of {name}"] = _load(operator, term.load)
    for number, monitor in enumerate(monitors, start=1):
        described |= {
            f"{key} of monitor {number}": each for key, each in monitor.settings().items()
        }
    stiff = 0 if step.stiff_modes is None else global_sum(grid.comm, len(step.stiff_modes.cells))
    return described | {
        "the number of implicit modes (local_steps)": stiff,
        "the time step": step.dt,
    }


def _agree(saved: Any, present: Any, tolerance: float) -> bool:
    if isinstance(saved, dict) and isinstance(present, dict):
        return _agree(list(saved.values()), list(present.values()), tolerance)
    if isinstance(saved, float) and isinstance(present, float):
        return _agree([saved], [present], tolerance)
    if not (isinstance(saved, list) and isinstance(present, list) and len(saved) == len(present)):
        return bool(saved == present)
    if saved and all(isinstance(each, float) for each in saved + present):
        return bool(np.abs(np.subtract(saved, present)).max() <= tolerance * np.abs(saved).max())
    return all(_agree(a, b, tolerance) for a, b in zip(saved, present, strict=True))


def _one_sided(saved: Mapping[str, Any], present: Mapping[str, Any]) -> str:
    """Say which part or monitor each side has that the other lacks."""
    sides = {"this solver": (present, saved), "the file": (saved, present)}
    findings = [
        f"only {side} has {name.rpartition(' of ')[2]}"
        for side, (own, other) in sides.items()
        for name in [name for name in own if name not in other][:1]
    ]
    if "has monitor" in findings[0]:
        return f"{findings[0]}; make the same monitors before load"
    return f"{', and '.join(findings)}; lists must keep their order, and dictionaries their keys"


def check_signature(path: object, saved: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    """Refuse a file whose `signature` is not that of the solver, and name the first difference."""
    if saved["the mesh"] != present["the mesh"]:
        counts = [each["the mesh"].split(",")[0] for each in (saved, present)]
        cause = (
            "its coordinates or its cells differ, or its periodic sides"
            if counts[0] == counts[1]
            else "it has {}, not {}".format(*counts)
        )
        raise ValueError(f"{path} was saved on another mesh: {cause}")
    for name in [*present, *saved]:
        if name not in saved or name not in present:
            cause = _one_sided(saved, present)
        elif _agree(
            saved[name], present[name], _STEP_TOLERANCE if name == "the time step" else _TOLERANCE
        ):
            continue
        elif isinstance(saved[name], list | dict) or name.startswith("the location"):
            cause = f"{name} differs"
        else:
            cause = f"{name} was {saved[name]}, and is {present[name]}"
        raise ValueError(f"{path} was saved with another set-up: {cause}")
