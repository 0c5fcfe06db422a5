"""Print each dependency of the package, and of the extras given, pinned to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
requirements = project["dependencies"]
for extra in sys.argv[1:]:
    requirements += project["optional-dependencies"][extra]

for requirement in requirements:
    bound = re.match(r"([\w.-]+(?:\[.*\])?)>=([\w.]+)", requirement)
    if not bound:
        sys.exit(f"pyproject.toml gives {requirement!r} no lower bound. Write it as name>=version.")
    print(f"{bound[1]}=={bound[2]}")
