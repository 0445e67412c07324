"""Fuzz the parsers of mesh files with atheris: `fuzz.py CORPUS_FOLDER [libFuzzer's options]`.

A finding is an input that raises anything but a parser's own refusal, or that hangs.
"""

import pkgutil
import sys
import tempfile
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "dolfinx_sparseinv" / "io"), str(ROOT / "tests" / "helpers")]

#: These hand a file to a library, whose crashes only the child process can contain.
DELEGATING = {"by_gmsh", "by_vtk", "exodus", "med", "msh", "vtk", "vtu"}

with atheris.instrument_imports(include=["formats"]):
    from formats import readers, registry
    from formats.limits import Limits
    from formats.loading import load
    from formats.raw import Damage, Refusal

    for module in pkgutil.iter_modules(readers.__path__):
        if module.name not in DELEGATING:
            __import__(f"formats.readers.{module.name}")


def main(corpus, *options):
    import writers

    corpus, scratch = Path(corpus), tempfile.TemporaryDirectory()
    corpus.mkdir(parents=True, exist_ok=True)
    mesh = writers.random_box(0, 1)
    for name, write in writers.PARSED.items():
        write(corpus / name, mesh)
    path = Path(scratch.name, "mesh.ele")  # so that TetGen's reader finds its other files
    writers.tetgen(path, mesh)

    def trial(data):
        path.write_bytes(data)
        try:
            if registry.format_of(data).module not in DELEGATING:
                load(path, path.parent, Limits(enforced=False), None, None)
        except Refusal as refusal:
            if not isinstance(refusal.__cause__, Refusal | Damage | None):
                raise

    atheris.Setup([sys.argv[0], str(corpus), *options], trial)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
