import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.long_on("jax")

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


def test_the_quickstart(backend, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["quickstart", "--backend", backend, "--figures", str(tmp_path)]
    )
    names = runpy.run_path(str(EXAMPLES / "quickstart.py"))
    assert all(names[name].converged for name in ("baselines", "reaction", "patients"))
    assert capsys.readouterr().out.count("reached the best loss") == 3
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_example_of_irregular_visits():
    names = runpy.run_path(str(EXAMPLES / "visits.py"))
    assert names["fit"].p_values["arm"] < 1e-6
    later = names["table"].query("id == 0 and day >= 400")
    found = names["fit"].predict(names["new"], at={"day": later.day})
    values = later[["memory", "seconds"]].to_numpy()
    assert ((found.lower < values) & (values < found.upper)).mean() > 0.8


def test_the_constraint_of_the_manual(backend):
    names = runpy.run_path(str(EXAMPLES / "own_constraint.py"))
    fit = names["tlx"].tucker(
        names["X"], 2, constraints={2: names["Periodic"](12, 4)}, random_state=0
    )
    factor = fit.arrays()[1][2]
    np.testing.assert_allclose(factor[4:], factor[:-4], atol=1e-12)
