import doctest
import inspect
import re

import pytest
from support import ROOT, quiet

import scfactor as sf

MODULES = (sf.tl, sf.pp, sf.get, sf.pl, sf.io, sf.datasets)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    with quiet("FigureCanvasAgg is non-interactive"):
        result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_keyword_is_described_and_the_manual_lists_the_function(name):
    text = inspect.getdoc(PUBLIC[name])
    headings = [line for line in text.partition("Parameters\n")[2].splitlines() if not line.startswith(" ")]
    described = set(re.findall(r"\w+", " ".join(headings)))
    assert set(inspect.signature(PUBLIC[name]).parameters) <= described
    assert not re.search(r"^\{\w+\}$", text, re.MULTILINE)
    assert f"   {name.removeprefix('scfactor.')}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
