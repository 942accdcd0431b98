"""Every public name has an example in its docstring, and the example gives what it shows."""

import doctest

import pytest
import torch

import tsallis_torch
import tsallis_torch.portfolio
from tsallis_torch.integrations.sb3 import TsallisSAC

PUBLIC = {
    **{name: getattr(tsallis_torch, name) for name in tsallis_torch.__all__},
    **{name: getattr(tsallis_torch.portfolio, name) for name in tsallis_torch.portfolio.__all__},
    "TsallisSAC": TsallisSAC,
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # With no globals, an example must import all that it uses, as its reader would.
    for docstring in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(docstring)
    assert runner.tries > 0, f"Give the docstring of {name} an Examples section."
    assert runner.failures == 0
