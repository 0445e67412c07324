import itertools
import os
import sys
import zlib
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if COMM.rank:  # one report is enough
        session.config.get_terminal_writer().write = lambda *text, **markup: None


def pytest_addoption(parser):
    parser.addoption("--one-in", type=int, default=1, help="run one in so many cases of each test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("one_rank")]
    kept, share = set(), config.getoption("--one-in")
    for _, group in itertools.groupby(items, lambda item: (item.path, item.originalname)):
        # A stride would always meet the same value of some parameter.
        cases = sorted(group, key=lambda item: zlib.crc32(f"{share} {item.name}".encode()))
        kept.update(cases[:: 1 if cases[0].get_closest_marker("every_case") else share])
    items[:] = [item for item in items if item in kept]


def pytest_runtest_logreport(report):
    # The other ranks would wait for this one for ever.
    if report.failed and COMM.size > 1:
        print(
            f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        COMM.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield COMM.bcast(tmp_path)
    COMM.Barrier()


@pytest.fixture
def real_meshes():
    if not os.environ.get("SPARSEINV_MESHES"):
        pytest.skip("SPARSEINV_MESHES does not name the folder of third-party meshes")
    return Path(os.environ["SPARSEINV_MESHES"]).resolve()


@pytest.fixture(params=[1, 2], ids="degree{}".format)
def degree(request, monkeypatch):
    """Runs a test at both degrees, as the default of every solver."""
    import dolfinx_sparseinv as si

    for function in (si.PoissonProblem.__init__, si.MaxwellSolver.__init__, si.cavity_modes):
        monkeypatch.setitem(function.__kwdefaults__, "degree", request.param)
    return request.param
