"""Impressed currents and initial fields, from what users give."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._collective import collective, finite_number
from .._compat import interpolation_points
from .._types import Array, Field
from ..grid.spaces import Unknowns
from ..mass import sampling
from ..mass.blocks import Blocks

_WHAT = "the current"


def _is_pair(current: Any) -> bool:
    return (
        isinstance(current, tuple | list)
        and len(current) == 2
        and callable(current[1])
        and not isinstance(current[1], ufl.core.expr.Expr)
    )


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether it is ``J(x, t)``. The optional argument of ``lambda x, k=k`` is not the time."""
    signature = inspect.signature(function)
    try:
        names = list(signature.bind(None, None).arguments)
    except TypeError:
        return False
    second = signature.parameters[names[-1]]
    return second.default is second.empty or second.name in ("t", "time")


class Currents:
    """The current through each slot's dual face, at any time."""

    def __init__(self, blocks: Blocks, current: Any) -> None:
        self._blocks = blocks
        self._shapes: list[tuple[Array, Array, Callable[[float], float]]] = []
        self._general: Callable[[float], Field] | None = None
        if current is None:
            return
        if _is_pair(current):
            self._add(*current)
        elif isinstance(current, tuple | list) and all(map(_is_pair, current)):
            for pair in current:
                self._add(*pair)
        elif isinstance(current, ufl.core.expr.Expr):  # its Functions and Constants may change
            self._general = lambda t: current
        elif callable(current) and _takes_time(current):
            self._general = lambda t: lambda x: current(x, t)
        else:
            self._add(current, lambda t: 1.0)
        if self._general is not None:
            self.at(0.0)  # to refuse a bad one now

    def _load(self, density: Field) -> Array:
        stars = self._blocks.slots.stars
        values = sampling.corner_values(stars, density, (3,), _WHAT)
        with collective(stars.comm):
            values = sampling.real_part(values, _WHAT)
        return self._blocks.loads(values)

    def _add(self, shape: Field, waveform: Callable[[float], float]) -> None:
        load = self._load(shape)
        support = np.flatnonzero(load)
        self._shapes.append((support, load[support], waveform))

    def at(self, t: float) -> list[tuple[Array | slice, Array]]:
        """Slots and the currents in them. Every rank evaluates each waveform."""
        if self._general is not None:
            return [(slice(None), self._load(self._general(t)))]
        return [
            (support, load * finite_number(f"the waveform at t = {t:g}", waveform(t)))
            for support, load, waveform in self._shapes
        ]


def interpolated(unknowns: Unknowns, field: Field, what: str) -> Array:
    """The circulations or fluxes of DOLFINx's interpolant of a field, on all entities."""
    mesh, u = unknowns.V.mesh, fem.Function(unknowns.V)
    mesh.topology.create_entity_permutations()  # collective, unlike the rest of an interpolation
    if isinstance(field, ufl.core.expr.Expr) and not sampling.is_uniform(field):
        sampling.check_mesh(field, mesh, what)
        if field.ufl_shape != (3,):
            raise ValueError(f"{what} has the shape {field.ufl_shape}; it must be (3,)")
        if not isinstance(field, fem.Function):
            field = fem.Expression(field, interpolation_points(unknowns.V), comm=mesh.comm)
        source = field
    else:

        def source(x: Array) -> Array:
            function = (lambda _: field) if sampling.is_uniform(field) else field
            values = sampling.call(function, x.T, [(3,)], what)
            sampling.check_values(values, x.T, [(3,)], what)
            return np.array(sampling.real_part(values, what).T, order="C")

    with collective(mesh.comm):
        u.interpolate(source)
        values = sampling.real_part(u.x.array[: unknowns.numbering.num_owned], what)
        sampling.check_values(values, None, [()], what)
    return unknowns.numbering.halo.extend(values / unknowns.unit)
