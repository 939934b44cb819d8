"""Prints pip's constraints for the oldest version of each package that qroute admits."""

import re
import tomllib
from pathlib import Path


def oldest_versions() -> dict[str, str]:
    """By package, for all that a user installs with qroute or with its extras."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["cluster"] + extras["reserve"]
    return dict(re.split(">=|,", requirement)[:2] for requirement in requirements)


if __name__ == "__main__":
    for package, version in oldest_versions().items():
        print(f"{package}=={version}")
