import re
from pathlib import Path

LAYERS = ["support", "p4src", "model", "controlplane", "traffic", "testbed", "scenarios", "qroute"]
ROOT = Path(__file__).parent.parent


def test_imports_point_one_way():
    seen = 0
    for level, layer in enumerate(LAYERS[:-1]):
        for path in (ROOT / layer).rglob("*.py"):
            for imported in re.findall(
                r"^\s*(?:from|import) qroute\b\.?(\w*)", path.read_text(), re.M
            ):
                assert imported in LAYERS[: level + 1], f"{path} imports qroute.{imported}"
                seen += 1
    assert seen > 100
