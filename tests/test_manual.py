"""The snippets of the manual run as they stand, and print what their pages show."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = runpy.run_path(str(ROOT / "docs" / "refresh.py"))


@pytest.mark.parametrize("page", MANUAL["pages"](), ids=lambda page: page.name)
@pytest.mark.long
def test_a_page_shows_what_it_prints_and_gives_no_warning_of_ours(tmp_path, page):
    text, warnings = MANUAL["run"](page, tmp_path)
    assert text == page.read_text() and not re.search(r"page\.py:\d+: ", warnings)
    assert all((tmp_path / name).exists() for name in MANUAL["pictures"](page))


def test_the_picture_of_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "docs" / "examples" / "headline.py"))
    assert len(names["figure"].axes) == 3 and (tmp_path / "headline.png").exists()


def test_the_examples_are_short():
    readme = MANUAL["SNIPPET"].search((ROOT / "README.md").read_text())[1]
    assert len(readme.splitlines()) <= 10
    longest = dict.fromkeys(["fluorescence", "groups", "sets"], 39)
    longest |= dict.fromkeys(["visits", "peaks", "many_groups"], 29)
    for name, most in longest.items():
        assert len((ROOT / f"docs/examples/{name}.py").read_text().splitlines()) <= most
