"""A file whose fields do not suit each other is refused at once."""

from dataclasses import replace

import numpy as np
import pytest

import tlextras as tlx


@pytest.mark.parametrize(
    "edit",
    [
        {"scales": np.ones(3)},
        {"means": np.zeros((2, 4))},
        {"loss": "low"},
        {"converged": None},
        {"losses": ("low",)},
    ],
    ids=lambda edit: next(iter(edit)),
)
def test_an_edited_file_is_refused(tmp_path, edit):
    sets = tlx.simulate.sca([9] * 3, 4, 1, model="p", noise=0.1).data
    tlx.save(replace(tlx.sca(sets, 1, model="p"), **edit), tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="is damaged"):
        tlx.load(tmp_path / "fit.npz")
