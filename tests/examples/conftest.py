import logging
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Run a script, check that it saved its figures, and return its variables."""

    def run(name, *arguments):
        output = tmp_path / "new" / "folder"
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--output", str(output)])
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        made, shown = (
            set(f.name for f in d.glob(f"{name}*.png"))
            for d in (output, EXAMPLES.parent / "docs/figures")
        )
        assert made and made >= shown
        assert all(plt.imread(output / figure).std() > 0 for figure in made)
        return variables

    monkeypatch.syspath_prepend(EXAMPLES)
    # A script may silence PyMC, which must not reach other tests.
    level = logging.getLogger("pymc").level
    yield run
    logging.getLogger("pymc").setLevel(level)
    plt.close("all")
