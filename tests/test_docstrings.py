"""Each public name documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest
from support import ROOT

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.model.model import Part
from dolfinx_sparseinv.maxwell.monitors.dft import DFTMonitor

#: What the solver calls on its parts, and users do not.
HOOKS = {name for protocol in (Part, DFTMonitor) for name in dir(protocol)}

#: Users get these from other calls, and never make them.
RESULTS = {"HodgeDecomposition", "MeshData", "PoissonSolution", "Refinement", "ToleranceError"}
RESULTS |= {"EffectiveTensor", "Resonances", "TransmissionLine"}

PREAMBLE = re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL)[
    1
]


def _public():
    for name in si.__all__:
        yield name, (item := getattr(si, name))
        methods = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        for key, method in methods:
            is_hook = key in HOOKS and issubclass(item, Part | DFTMonitor)
            if (key[0] != "_" or key == "__call__") and not is_hook:
                yield f"{name}.{key}", method


PUBLIC = dict(_public())


def test_all_arguments_and_results_are_described():
    missing = []
    for name, item in PUBLIC.items():
        text, signature = inspect.getdoc(item), inspect.signature(item)
        section = re.search(r"^Args:\n(.*?)(\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
        described = re.findall(r"^    (\w+):", section[1], re.MULTILINE) if section else []
        wanted = set() if name in RESULTS else set(signature.parameters) - {"self"}
        missing += [f"{name}: {each}" for each in wanted.symmetric_difference(described)]
        has_result = inspect.isfunction(item) and signature.return_annotation is not None
        if has_result and "\nReturns:\n" not in text:
            missing.append(f"{name}: Returns")
    assert not missing


EXAMPLES = [name for name, item in PUBLIC.items() if ">>>" in item.__doc__]


def test_each_has_an_example_of_its_own_or_in_its_class():
    for name in set(PUBLIC) - set(EXAMPLES):
        owner, _, method = name.partition(".")
        assert method and f".{method}(" in PUBLIC[owner].__doc__.partition("Example:")[2], name


@pytest.mark.every_case
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_as_printed(name, with_bar):
    names = {"print": lambda *_: None}
    exec(PREAMBLE, names)
    del names["print"]
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)
