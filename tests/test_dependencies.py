"""pyproject.toml admits no version that is known to fail. `make oldest` finds such versions."""

import pytest
from packaging.version import Version

from tools.oldest import oldest_versions

# The newest version of each that fails, and how.
FAILING = [
    ("typer", "0.15.3", "with click 8.2, every --help crashes"),
    ("typer", "0.17.4", "with click 8.3, a missing argument is passed on as None"),
    ("ruamel.yaml", "0.18.17", "it has no max_depth, so deep nesting ends in a traceback"),
]


@pytest.mark.parametrize(("package", "version", "fault"), FAILING)
def test_a_failing_version_is_not_admitted(package, version, fault):
    assert Version(oldest_versions()[package]) > Version(version), fault
