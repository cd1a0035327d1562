"""Lay out one method of the textbook as a change to a clone of TensorLy.

The three changes are independent. Each adds the same ``_als.py``, with its test.
"""

import argparse
import ast
import re
import shutil
from pathlib import Path

HERE = Path(__file__).parent
TEXTBOOK = HERE.parent / "tlextras" / "textbook"
METHODS = "offsets", "splines", "sca_t3"


def exports(method: str) -> list[str]:
    """Return the public names of a method's module."""
    statements = ast.parse((TEXTBOOK / "__init__.py").read_text()).body
    imports = (each for each in statements if isinstance(each, ast.ImportFrom))
    own = next(each for each in imports if each.module == f"_{method}")
    return [alias.name for alias in own.names]


def with_entries(page: str, names: list[str]) -> str:
    """List the classes and the functions in the API page, after those of Tucker."""
    for anchor in ("Tucker", "tucker"):
        own = [name for name in names if name[0].isupper() == anchor[0].isupper()]
        lines = "".join(f"    {name}\n" for name in [anchor, *own])
        page, count = re.subn(f"^    {anchor}\n", lines, page, count=1, flags=re.M)
        if not count:
            raise ValueError(f"The API page does not list {anchor}.")
    return page


def lay_out(method: str, clone: Path) -> None:
    """Add the code, the tests, the entries in the API page and the gallery example."""
    package, names = clone / "tensorly" / "decomposition", exports(method)
    tests = "tests/common.py", "tests/test_als.py", f"tests/test_{method}.py"
    for name in ("_als.py", f"_{method}.py", *tests):
        shutil.copy(TEXTBOOK / name, package / name)
    listed = "".join(f"    {name},\n" for name in names)
    with (package / "__init__.py").open("a") as file:
        file.write(f"from ._{method} import (\n{listed})\n")
    page = clone / "doc" / "modules" / "api.rst"
    page.write_text(with_entries(page.read_text(), names))
    shutil.copy(HERE / f"plot_{method}.py", clone / "examples" / "decomposition")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("clone", type=Path)
    lay_out(**vars(parser.parse_args()))
