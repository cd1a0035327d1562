"""What the tests of CP and Tucker share."""

import numpy as np
import xarray as xr

import tlextras as tlx

SHAPE, TIMES = (9, 8, 14), np.linspace(0, 1, 14)


CURVES = np.column_stack(
    [1 + TIMES**2, 0.2 + 2 * TIMES - TIMES**2]
)  # rising quadratics


CONSTRAINTS = {
    "free": None,
    "smooth": tlx.Smooth(TIMES, n_knots=4),
    "smooth positive": tlx.Smooth(TIMES, n_knots=3, non_negative=True),
    "i-splines": tlx.Monotone(TIMES, n_knots=4),
    "falling": tlx.Monotone(-TIMES, n_knots=3, knots="quantile", increasing=False),
    "order": tlx.Monotone(TIMES),
    "positive": tlx.NonNegative(),
    "unimodal": tlx.Unimodal(),
    "fixed": tlx.Fixed(CURVES),
}


MODELS = {
    "cp": (tlx.simulate.cp, tlx.parafac, 2),
    "tucker": (tlx.simulate.tucker, tlx.tucker, (3, 2, 2)),
}


def with_gaps(data, share, seed=0):
    return np.where(
        np.random.default_rng(seed).random(data.shape) < share, np.nan, data
    )


def fluorescence(seed):
    def bells(waves, centres, widths):
        return np.exp(-0.5 * ((waves[:, None] - centres) / widths) ** 2)

    rng = np.random.default_rng(seed)
    emission, excitation = np.arange(280, 501, 4), np.arange(240, 451, 5)
    values = np.einsum(
        "ir,jr,kr->ijk",
        rng.random((20, 3)),
        bells(emission, [340, 420, 470], [22, 35, 40]),
        bells(excitation, [280, 320, 370], [15, 25, 30]),
    )
    values += 0.01 * values.max() * rng.normal(size=values.shape)
    values[:, emission[:, None] < excitation + 15] = np.nan
    return xr.DataArray(values, {"sample": range(20), "em": emission, "ex": excitation})
