"""S-parameters as the text of a Touchstone file."""

from collections.abc import Sequence

import numpy as np

from .._types import Array


def touchstone(
    frequencies: Array, S: Array, resistances: Sequence[float], remarks: Sequence[str]
) -> str:
    """Return a file's text: version 1, or 2 if the resistances differ. Frequencies are in Hz."""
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
    for frequency, matrix in zip(frequencies, S, strict=True):
        # Two ports go by columns on one line; more go by rows, with at most four entries a line.
        rows = [matrix.T.ravel()] if count == 2 else matrix
        runs = [run for row in rows for run in np.split(row, range(4, len(row), 4))]
        texts = [" ".join(f"{entry.real: .9e} {entry.imag: .9e}" for entry in run) for run in runs]
        lines.append(f"{frequency:.12e} " + ("\n" + " " * 19).join(texts))
    if is_uneven:
        lines.append("[End]")
    return "\n".join(lines) + "\n"
