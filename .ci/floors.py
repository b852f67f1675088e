"""Print, as constraints for pip, the oldest release allowed of everything that users install."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in ("plot", "files", "paper", "dask"))
for requirement in sum(extras, project["dependencies"]):
    print(requirement.replace("[distributed]", "").replace(">=", "=="))
