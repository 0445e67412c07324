"""The package is made of layers: no file, and no folder, imports one that imports it."""

import ast
import graphlib
from collections import defaultdict

import pytest
from support import ROOT

pytestmark = pytest.mark.one_rank

PACKAGE = ROOT / "dolfinx_sparseinv"


def _imported(path):
    """The package's files that one imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(PACKAGE.name in alias.name for alias in node.names), path
        elif isinstance(node, ast.ImportFrom):
            assert node.level or PACKAGE.name not in node.module, path
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names if node.level else ():
                stems = (base / alias.name, base / alias.name / "__init__", base, base / "__init__")
                yield next(each for stem in stems if (each := stem.with_suffix(".py")).is_file())


IMPORTS = {path: set(_imported(path)) for path in PACKAGE.rglob("*.py")}


def _order(group):
    """The groups from the lowest layer up. A cycle raises, with its members."""
    graph = defaultdict(set)
    for path, imported in IMPORTS.items():
        graph[group(path)] |= set(map(group, imported)) - {group(path)}
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_cycle_between_files():
    assert len(_order(lambda path: path)) == len(IMPORTS)


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
@pytest.mark.every_case
def test_no_cycle_between_folders(depth):
    """A folder's own files count as one. Only those at the top, the helpers, are taken singly."""

    def folder(path):
        parts = path.relative_to(PACKAGE).parts
        return parts[:-1][:depth] or parts

    order = _order(folder)
    assert order.index(("grid",)) < order.index(("mass",)) < order.index(("cli",))
