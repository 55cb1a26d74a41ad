"""The manual's Python examples run as they stand."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = {
    page.stem: "".join(blocks)
    for page in sorted(DOCS.glob("*.md"))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    Path("example.py").write_text(EXAMPLES[name], "utf-8")
    runner = ["-m", "pytest"] if "import pytest" in EXAMPLES[name] else []
    result = subprocess.run([sys.executable, *runner, "example.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
