"""The snippets of the manual run as they stand, page by page."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: found
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    if (found := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))
}


@pytest.mark.parametrize("page", sorted(SNIPPETS))
def test_a_page_runs_without_a_warning_of_ours(tmp_path, page):
    (tmp_path / "page.py").write_text("\n".join(SNIPPETS[page]))
    ran = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == 0 and not re.search(r"page\.py:\d+: ", ran.stderr), (
        ran.stderr
    )


def test_the_examples_are_short():
    assert len(SNIPPETS["README.md"][0].splitlines()) <= 10
    for name in ("fluorescence", "groups", "sets"):
        assert len((ROOT / f"docs/examples/{name}.py").read_text().splitlines()) < 40
