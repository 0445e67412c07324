"""``python -m formats REQUEST`` writes the fields of a `RawMesh`, or a refusal, as a pickle."""

import json
import os
import pickle
import sys
from pathlib import Path

from .limits import Limits
from .loading import load
from .raw import Refusal


def main(path: str, scratch: str, tag_array: str | None, facet_file: str | None) -> None:
    """Answer through a pipe, which works on a full disk too."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the libraries print
    facets = None if facet_file is None else Path(facet_file)
    answer: object
    try:
        answer = tuple(load(Path(path), Path(scratch), Limits(enforced=True), tag_array, facets))
    except Refusal as refusal:
        answer = " ".join(str(refusal).split())
    with pipe:
        pickle.dump(answer, pipe, protocol=pickle.HIGHEST_PROTOCOL)
    os._exit(0)  # the libraries take long to tidy up, and may crash in it


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
