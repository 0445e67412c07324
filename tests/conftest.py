import datetime
import itertools
import os
import random
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import mesh_files
import pytest

COMM = MPI.COMM_WORLD

SAMPLED = {"seed", "partition"}


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if COMM.rank:  # one report is enough
        session.config.get_terminal_writer().write = lambda *text, **markup: None


def _commit():
    """A number that changes with the commit, or outside a clone with the day."""
    try:
        command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "--short=8", "HEAD"]
        return int(subprocess.run(command, capture_output=True, check=True).stdout, 16)
    except (OSError, subprocess.CalledProcessError):
        return datetime.date.today().toordinal()


def pytest_addoption(parser):
    parser.addoption("--one-in", type=int, default=1, help="run one in so many sampled cases")
    parser.addoption("--seed", type=int, help="of that sample; by default from the commit")


def pytest_configure(config):
    if config.option.seed is None:
        config.option.seed = COMM.bcast(_commit())


def pytest_terminal_summary(terminalreporter, config):
    if config.option.one_in > 1:
        terminalreporter.write_line(
            f"Sampled with --one-in {config.option.one_in} --seed {config.option.seed}"
        )


def _traits(item):
    """What no sample may leave out: on one rank each value of each parameter, on several none."""
    values = item.callspec.params if hasattr(item, "callspec") and COMM.size == 1 else {}
    return {"any"} | {(name, repr(value)) for name, value in values.items() if name not in SAMPLED}


def _sample(cases, share, rng):
    """Enough cases to have all traits, and others up to one in so many."""
    others, kept = rng.sample(cases, len(cases)), []
    missing = set().union(*map(_traits, cases))
    while missing:
        kept.append(best := max(others, key=lambda item: len(_traits(item) & missing)))
        missing -= _traits(best)
        others.remove(best)
    return kept + others[: max(len(cases) // share - len(kept), 0)]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("one_rank")]
    if COMM.size > 1 and config.option.one_in >= 10:  # the studies take larger samples
        items[:] = [item for item in items if not item.get_closest_marker("many_steps")]
    kept = set()
    for (_, name), group in itertools.groupby(items, lambda item: (item.path, item.originalname)):
        cases, rng = list(group), random.Random(f"{config.option.seed} {name}")
        if COMM.size > 1 and config.option.one_in >= 20 and rng.randrange(5):
            continue  # three ranks on two cores are slow, so each commit takes a fifth of the tests
        share = 1 if cases[0].get_closest_marker("every_case") else config.option.one_in
        kept.update(_sample(cases, share, rng))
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
def with_bar(folder, monkeypatch):
    """The working folder of the manual's examples, with their `bar.msh`."""
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        names = [(3, [1], 1, "copper"), (3, [2], 2, "steel")]
        mesh_files.by_gmsh(folder / "bar.msh", groups=False, more_groups=names)
    COMM.Barrier()


@pytest.fixture
def real_meshes():
    if not os.environ.get("SPARSEINV_MESHES"):
        pytest.skip("SPARSEINV_MESHES does not name the folder of third-party meshes")
    return Path(os.environ["SPARSEINV_MESHES"]).resolve()


@pytest.fixture(params=[1, 2], ids="degree{}".format)
def degree(request):
    return request.param
