"""Print, as constraints for pip, the oldest release allowed of everything that users install."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
names = "plot", "word", "files", "paper", "dask"
extras = (project["optional-dependencies"][name] for name in names)
for requirement in sum(extras, project["dependencies"]):
    print(requirement.replace("[distributed]", "").replace(">=", "=="))
