"""The criteria under other units, and among fits that should not be read."""

import itertools
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import datasets
import tlextras as tlx
from tlextras import rotation, selection

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
T = tlx.simulate.tucker((15, 12, 10), (3, 2, 2), noise=0.1, random_state=0).data
cp = partial(tlx.parafac, rank=2, random_state=0)


class TestUnits:
    def test_press_is_on_the_scale_of_the_loss(self):
        sets = datasets.sets("ability_tests")
        larger = [each * np.where(np.arange(9) == 1, 1000, 1) for each in sets]
        options = {"model": "p", "scale": True, "criteria": "press", "random_state": 0}
        with pytest.warns((tlx.ConvergenceWarning, tlx.DegeneracyWarning)):
            first, second = (
                selection.compare(tlx.sca, x, range(1, 5), **options)
                for x in (sets, larger)
            )
        assert first.best_rank == second.best_rank == 3
        assert first.columns["press"][:3] == pytest.approx(second.columns["press"][:3])

    def test_a_fitter_that_changes_the_units(self):
        with pytest.warns(UserWarning, match="do not centre or scale"):
            selection.cross_validate(lambda x: cp(tlx.scale(x, 1)), 100 * X, n_folds=3)

    def test_diffit_beside_a_constant(self):
        grid = itertools.product(range(1, 5), repeat=3)
        options = {
            "offsets": [1],
            "criteria": "diffit",
            "n_starts": 1,
            "random_state": 0,
        }
        found = selection.compare(tlx.tucker, T + 10 * T.std(), grid, **options)
        assert found.best_rank == (3, 2, 2)

    def test_the_summary_beside_a_constant(self):
        fit = tlx.tucker(T + 100 * T.std(), 1, offsets=[1], random_state=0)
        rest = T - T.mean((0, 2), keepdims=True)
        net = 100 * (1 - fit.loss / (rest**2).sum())
        assert fit.net_fit_percent == pytest.approx(net) and 30 < net < 36
        shown = [float(each) for each in re.findall(r"([\d.]+)%", repr(fit))]
        assert shown == pytest.approx([net, fit.fit_percent, net], abs=0.05)
        assert f"{net:.1f}%" in tlx.plot.core(fit).axes[0].texts[0].get_text()
        assert cp(X).net_fit_percent == cp(X).fit_percent


class TestBadFits:
    @pytest.fixture
    def tv(self):
        return tlx.center(datasets.tv(), (1, 2))

    def test_no_criterion_chooses_a_diverging_fit(self, tv):
        criteria = ["press", "chull", "diffit", "split_half", "core_consistency"]
        options = {"n_folds": 3, "n_splits": 2, "n_starts": 2, "random_state": 0}
        with pytest.warns(UserWarning):
            found = selection.compare(
                tlx.parafac, tv, [1, 2, 3], criteria=criteria, **options
            )
        assert found.to_frame()["diverging"].tolist() == [False, False, True]
        assert found.best_rank == 2 and 3 not in found.choices.values()
        legend = tlx.plot.selection(found).axes[0].get_legend()
        assert "diverging" in [text.get_text() for text in legend.texts]

    def test_the_mark_goes_with_the_fit(self, tv, tmp_path):
        with pytest.warns(tlx.DegeneracyWarning):
            fit = cp(tv, rank=3)
        for name in ("components", "core", "joint", "convergence"):
            assert "DIVERGING" in getattr(tlx.plot, name)(fit).get_suptitle()
        assert "DIVERGING" in tlx.plot.residuals(tv, fit=fit).get_suptitle()
        attributes = fit.to_xarray().attrs
        assert attributes["diverging"] == 1 and "diverge" in attributes["warning"]
        tlx.save(fit, tmp_path / "fit")
        assert tlx.load(tmp_path / "fit").diverging
        bad = replace(tlx.tucker(X, 2), diverging=True)
        for use in (
            lambda: fit.decomposition,
            lambda: rotation.align(fit, fit),
            lambda: rotation.orthomax(bad),
            lambda: rotation.simplimax(bad, n_nonzero=2),
        ):
            with pytest.warns(tlx.DegeneracyWarning, match="diverge"):
                assert getattr(use(), "diverging", True)

    def test_diverging_resamples_are_left_out(self):
        calls = itertools.count()

        def fitter(data):
            fit = cp(data, n_starts=1)
            wild = replace(fit, weights=1e6 * fit.weights, diverging=True)
            return wild if next(calls) % every == every - 1 else fit

        every = 4
        with pytest.warns(tlx.DegeneracyWarning, match="3 of 12 resamples"):
            found = selection.bootstrap(fitter, X, n_resamples=12, random_state=0)
        assert (
            found.n_diverging == 3
            and (found.upper.weights < 3 * found.fit.weights).all()
        )
        every = 1
        with pytest.warns(tlx.DegeneracyWarning, match="10 of 10 resamples"):
            assert selection.bootstrap(fitter, X, n_resamples=200).n_resamples == 10
        with pytest.warns(tlx.DegeneracyWarning, match="2 of 2 resamples"):
            assert np.isnan(
                selection.bootstrap(fitter, X, n_resamples=2).upper.weights
            ).all()

    def test_a_tiny_last_step_decides_nothing(self):
        data = datasets.cube("dorrit_fluorescence")[0]
        grid = itertools.product(range(1, 7), repeat=3)
        found = selection.compare(tlx.tucker, data, grid, n_starts=1, random_state=0)
        assert found.best_rank == (2, 2, 2)
        # A weak component counts if it is much of what is left.
        assert (
            selection.chull(range(5), [50, 99.5, 99.99, 99.99001, 99.99002]).best == 2
        )

    def test_a_choice_at_the_edge_warns(self):
        grid = itertools.product(range(1, 4), range(1, 5), range(1, 5))
        with pytest.warns(UserWarning, match=r"\(3, 2, 2\), at the edge"):
            selection.compare(tlx.tucker, T, grid, n_starts=1, random_state=0)

    def test_scores_that_are_partly_arbitrary(self):
        fit = tlx.sca(T, (3, 2, 2), n_starts=1, random_state=0)
        assert "only 2 of the 3 dimensions" in repr(fit)
        assert "arbitrary" in fit.to_xarray().attrs["note"]
        assert "arbitrary" not in repr(tlx.sca(T, (2, 2, 1), random_state=0))


def test_a_hull_without_a_bend_names_the_models_that_it_left_out():
    excluded = [False, True, True, True]
    with pytest.warns(UserWarning, match="left out the models at positions 1, 2, 3"):
        hull = selection.chull([1, 2, 3, 4], [50, 80, 85, 86], excluded=excluded)
    assert hull.best == 0
