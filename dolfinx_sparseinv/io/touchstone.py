"""S-parameters as the text of a Touchstone file."""

import os
import re
import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from .._types import Array

_OWN = "S refers to each mode's own impedance at each frequency, and is not renormalised."
_LISTED = "Those impedances follow each frequency's data; R below is only nominal."

#: What a file must state as a reference, even where there is no fixed one.
_NOMINAL = 50.0


def touchstone(frequencies: Array, S: Array, references: Array, remarks: Sequence[str]) -> str:
    """Return a file's text: version 1, or 2 if the resistances differ. Frequencies are in Hz.

    The references are a resistance for each port, or impedances of the shape (frequencies, ports).
    Those go into comments, in the form that HFSS writes and scikit-rf reads.
    """
    resistances = references.tolist() if references.ndim == 1 else [_NOMINAL] * S.shape[1]
    remarks = [*remarks, _OWN, _LISTED] if references.ndim > 1 else remarks
    count, is_uneven = len(resistances), len(set(resistances)) > 1
    lines = [f"! {remark.encode('ascii', 'backslashreplace').decode()}" for remark in remarks]
    if is_uneven:
        lines.append("[Version] 2.0")
    lines.append(f"# Hz S RI R {resistances[0]:.12g}")
    if is_uneven:
        lines.append(f"[Number of Ports] {count}")
        if count == 2:
            lines.append("[Two-Port Data Order] 21_12")
        lines.append(f"[Number of Frequencies] {len(frequencies)}")
        lines += [
            "[Reference] " + " ".join(f"{each:.12g}" for each in resistances),
            "[Network Data]",
        ]
    for index, (frequency, matrix) in enumerate(zip(frequencies, S, strict=True)):
        # Two ports go by columns on one line; more go by rows, with at most four entries a line.
        rows = [matrix.T.ravel()] if count == 2 else matrix
        runs = [run for row in rows for run in np.split(row, range(4, len(row), 4))]
        texts = [" ".join(f"{entry.real: .9e} {entry.imag: .9e}" for entry in run) for run in runs]
        lines.append(f"{frequency:.12e} " + ("\n" + " " * 19).join(texts))
        if references.ndim > 1:
            texts = [f"{Z.real:.9e} {Z.imag:.9e}" for Z in references[index]]
            lines.append("! Port Impedance " + " ".join(texts))
    if is_uneven:
        lines.append("[End]")
    return "\n".join(lines) + "\n"


def write_touchstone(
    path: str | os.PathLike[str],
    frequencies: npt.ArrayLike,
    S: npt.ArrayLike,
    resistances: npt.ArrayLike | Sequence[float | None] | None,
) -> None:
    """Write S-parameters as a Touchstone file, which appears whole or not at all.

    One rank may call it, or all.

    Args:
        path: Its ending must be ``.s2p`` for two ports, and so on.
        frequencies: In hertz, ascending.
        S: Shape (frequencies, ports, ports), as from `s_parameters`.
        resistances: The reference: one number, or one for each port. None stands for a wave port's
            own impedance, which the file then says. Or else those impedances, of the shape
            (frequencies, ports).

    Example:
        >>> si.write_touchstone("load.s1p", [1e9, 2e9], [[[0.1]], [[0.2j]]], 50.0)
        >>> print(open("load.s1p").readline().strip())
        # Hz S RI R 50
    """
    path = Path(path)
    frequencies = np.array(frequencies, dtype=float)
    S = np.array(S, dtype=complex)
    if frequencies.ndim != 1 or S.ndim != 3 or S.shape[:2] != (len(frequencies), S.shape[2]):
        raise ValueError(
            f"S must have a square matrix for each of {frequencies.size} frequencies, and not the "
            f"shape {S.shape}; drive all ports"
        )
    if not (S.size and np.isfinite(S).all() and np.isfinite(frequencies).all()):
        raise ValueError("S and the frequencies must be finite, and not empty")
    if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any():
        raise ValueError("the frequencies must ascend, from zero or above")
    if not re.fullmatch(rf"(?i)\.s0*{S.shape[1]}p", path.suffix):
        raise ValueError(f"a file of {S.shape[1]} ports must end in .s{S.shape[1]}p, unlike {path}")
    given = np.array(resistances, dtype=object)
    if given.shape not in [(), S.shape[1:2], S.shape[:2]]:
        raise ValueError(f"resistances needs an entry for each of the {S.shape[1]} ports")
    is_own = np.broadcast_to(np.equal(given, np.array(None)), given.shape or S.shape[1])
    references, remarks = np.where(is_own, _NOMINAL, given).astype(complex), []
    is_resistive = (references.real > 0) & (references.imag == 0)
    if not np.isfinite(references).all() or (given.ndim < 2 and not is_resistive.all()):
        raise ValueError("the resistances must be finite and positive")
    if given.ndim < 2 and is_own.any():
        numbers = ", ".join(map(str, np.flatnonzero(is_own) + 1))
        remarks = [f"At these ports the stated reference is only nominal: {numbers}.", _OWN]
    text = touchstone(frequencies, S, references if given.ndim == 2 else references.real, remarks)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(text, encoding="ascii")
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)
