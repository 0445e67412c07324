"""``python -m formats REQUEST`` writes a pickle of its answer.

That is the fields of a `RawMesh`, a refusal, or a list of grids for DOLFINx's parallel reader.
"""

import json
import os
import pickle
import sys
from pathlib import Path

from .limits import Limits
from .loading import load, parallel_grids
from .raw import Refusal


def main(
    path: str, scratch: str, tag_array: str | None, facet_file: str | None, fewest: int
) -> None:
    """Answer through a pipe, which works on a full disk too."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the libraries print
    facets = None if facet_file is None else Path(facet_file)
    request = Path(path), Path(scratch), Limits(enforced=True), tag_array, facets
    answer: object = parallel_grids(*request, fewest) if fewest else []
    try:
        answer = answer or tuple(load(*request))
    except Refusal as refusal:
        answer = " ".join(str(refusal).split())
    with pipe:
        pickle.dump(answer, pipe, protocol=pickle.HIGHEST_PROTOCOL)
    os._exit(0)  # the libraries take long to tidy up, and may crash in it


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
