"""One problem, as users might present it in ways that must not matter."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from types import MappingProxyType

import numpy as np
import pandas as pd
import polars as pl
import tensorly as tl
import xarray as xr

import tlextras as tlx
from helpers import host

DAYS = np.array([0.0, 1, 2, 4, 7, 8, 12])
LEVELS = {
    "case": 1.7e12 + 10 * np.arange(12),
    "test": np.array(list("edcba")),
    "day": DAYS,
}
RUN = {"n_starts": 3, "tol": 1e-11, "random_state": 0}


def shuffled(rng, size):
    """Return a permutation that moves something."""
    order = rng.permutation(size)
    return order[::-1] if (order == np.arange(size)).all() else order


@lru_cache(maxsize=16)
def plain_scene(kind, model, seed, gaps, backend):
    """Return the scene with which all others are compared."""
    return kind(model, seed, gaps)


@dataclass
class Scene:
    """``changes`` are some of "order", "mask", "unit", "constant" and "container"."""

    model: str
    seed: int
    gaps: bool
    changes: tuple[str, ...] = ()
    container: str = "xarray"
    hidden: float = 99.0
    size: float = 1e3  # of a unit, or of a constant

    def __post_init__(self):
        own = type(self), self.model, self.seed, self.gaps, tl.get_backend()
        self.plain, self.seen = plain_scene(*own) if self.changes else self, {}
        self.rng = np.random.default_rng([self.seed, 1])
        self.container = self.container if "container" in self.changes else "xarray"

    def missing(self, shape, salt=0):
        """Return gaps that leave most of every fibre."""
        places = np.indices(shape).sum(0) + self.seed + salt
        draws = np.random.default_rng([self.seed, salt]).random(shape)
        return self.gaps & (places % 4 == 0) & (draws < 0.3)

    @cached_property
    def fit(self):
        return self.fitter(self.data, **self.masking)


class ArrayScene(Scene):
    containers = ("numpy", "lists", "masked", "pandas", "polars")

    @cached_property
    def unit(self):
        return self.size if "unit" in self.changes else 1.0

    @cached_property
    def constant(self):
        values = self.size * self.rng.normal(size=5) * ("constant" in self.changes)
        return values[:, None]

    @cached_property
    def orders(self):
        return {name: shuffled(self.rng, len(each)) for name, each in LEVELS.items()}

    def rearranged(self, array, but=()):
        if "order" not in self.changes:
            return array
        orders = {name: each for name, each in self.orders.items() if name not in but}
        return array.isel(orders).transpose(*np.roll(array.dims, 1 + self.seed % 2))

    @cached_property
    def labelled(self):
        # With constants near their span, the offsets would hardly be identified.
        times = (DAYS - 5) / 6
        curves = np.linalg.qr(np.column_stack([times + 0.2, times**2 - 0.3]))[0]
        simulate = tlx.simulate.cp if self.model == "cp" else tlx.simulate.tucker
        values = simulate(
            (12, 5, 7),
            2 if self.model == "cp" else (3, 2, 2),
            factors={2: curves},
            offsets=[1],
            noise=0.01,
            random_state=self.seed,
        ).data
        values = np.where(self.missing(values.shape), np.nan, values)
        return xr.DataArray(values * self.unit + self.constant, LEVELS)

    def presented(self, array):
        values = array.values
        return {
            "xarray": lambda: self.rearranged(array),
            "numpy": lambda: values,
            "lists": values.tolist,
            "masked": lambda: [
                np.ma.array(np.nan_to_num(x, nan=self.hidden), mask=np.isnan(x))
                for x in values
            ],
            "pandas": lambda: [
                x.to_pandas().iloc[:, :: -1 if at else 1] for at, x in enumerate(array)
            ],
            "polars": lambda: [
                pl.DataFrame(x, schema=[*map(str, DAYS)], orient="row")[
                    :, :: -1 if at else 1
                ]
                for at, x in enumerate(values)
            ],
        }[self.container]()

    @cached_property
    def with_nan(self):
        return self.presented(self.labelled)

    @cached_property
    def data(self):
        masked = "mask" in self.changes
        return self.with_nan.fillna(self.hidden) if masked else self.with_nan

    @cached_property
    def masking(self):
        seen = self.labelled.notnull().T
        return {"mask": seen} if "mask" in self.changes else {}

    def mode(self, name):
        return name if self.container == "xarray" else [*LEVELS].index(name)

    @cached_property
    def spline(self):
        named = self.container in ("xarray", "pandas", "polars")
        return tlx.Smooth(None if named else DAYS, n_knots=2)

    @cached_property
    def rank(self):
        ranks = {"case": 3, "test": 2, "day": 2}
        dims = self.rearranged(self.labelled).dims
        return 2 if self.model == "cp" else tuple(ranks[dim] for dim in dims)

    @cached_property
    def options(self):
        constraints = {self.mode("day"): self.spline}
        return {"offsets": [self.mode("test")], "constraints": constraints, **RUN}

    @cached_property
    def fitter(self):
        function = tlx.parafac if self.model == "cp" else tlx.tucker
        return partial(function, rank=self.rank, **self.options)

    def resampling(self):
        """Return a fitter and data whose random parts are those of the plain scene."""
        if not {"order", "mask"} & {*self.changes}:
            return self.fitter, self.data

        def fitter(data):
            data = self.rearranged(data, ["case"])
            return self.fitter(data, mask=data != 99)

        return fitter, self.labelled.fillna(99)

    def per_level(self, values, name):
        """Undo the order of the first axis."""
        moved = "order" in self.changes
        return host(values)[np.argsort(self.orders[name]) if moved else slice(None)]

    def per_cell(self, values):
        """Undo the order of all modes and levels."""
        template = self.rearranged(self.labelled)
        return template.copy(data=host(values)).sel(LEVELS).transpose(*LEVELS).values


class SetsScene(Scene):
    containers = ("numpy", "lists", "masked", "pandas", "polars")
    heights = MappingProxyType({"w": 14, "z": 12, "x": 17, "y": 13, "v": 15})
    columns = tuple("fbdacehg")

    @cached_property
    def rank(self):
        return (2, 2, 2) if self.model == "t3" else 2

    @cached_property
    def units(self):
        return self.size ** (self.rng.uniform(-1, 1, 8) * ("unit" in self.changes))

    @cached_property
    def constants(self):
        return self.size * self.rng.normal(size=(5, 8)) * ("constant" in self.changes)

    @cached_property
    def labelled(self):
        made = tlx.simulate.sca(
            [*self.heights.values()],
            8,
            self.rank,
            model=self.model,
            noise=0.02,
            random_state=self.seed,
        )
        return {
            name: xr.DataArray(
                np.where(self.missing(x.shape, at), np.nan, x) * self.units
                + self.constants[at],
                {"row": 10 * np.arange(len(x)), "item": [*self.columns]},
            )
            for at, (name, x) in enumerate(zip(self.heights, made.data, strict=True))
        }

    def rearranged(self, sets, rows=True):
        if "order" not in self.changes:
            return sets
        rng, moved = np.random.default_rng(self.seed), {}
        for at, name in enumerate([*sets][::-1]):
            each = sets[name].isel(item=shuffled(rng, 8))
            each = each.isel(row=shuffled(rng, len(each))) if rows else each
            moved[name] = each.T if at % 2 else each
        return moved

    def presented(self, sets):
        if self.container == "xarray":
            return self.rearranged(sets)
        convert = {
            "numpy": lambda x, _: x.values,
            "lists": lambda x, _: x.values.tolist(),
            "masked": lambda x, _: np.ma.array(
                x.fillna(self.hidden).values, mask=x.isnull().values
            ),
            "pandas": lambda x, step: x.to_pandas().iloc[:, ::step],
            "polars": lambda x, step: pl.from_pandas(x.to_pandas())[:, ::step],
        }[self.container]
        return [convert(x, -1 if at else 1) for at, x in enumerate(sets.values())]

    @cached_property
    def with_nan(self):
        return self.presented(self.labelled)

    @cached_property
    def data(self):
        if "mask" not in self.changes:
            return self.with_nan
        return {name: x.fillna(self.hidden) for name, x in self.with_nan.items()}

    @cached_property
    def masking(self):
        seen = {name: x.notnull()[::-1] for name, x in [*self.labelled.items()][::-1]}
        return {"mask": seen} if "mask" in self.changes else {}

    @cached_property
    def options(self):
        count = 8 if self.model == "pf2" else 1  # which alone needs the search here
        return {"model": self.model, "scale": True, **RUN, "n_starts": count}

    @cached_property
    def fitter(self):
        return partial(tlx.sca, rank=self.rank, **self.options)

    def resampling(self):
        if not {"order", "mask"} & {*self.changes}:
            # A partial would not search anew, and could end in another minimum.
            searching = self.model in ("pf2", "t3")
            return (lambda x: self.fitter(x)) if searching else self.fitter, self.data

        def fitter(sets):
            mask = {name: x != 99 for name, x in sets.items()}
            return self.fitter(self.rearranged(sets, rows=False), mask=mask)

        return fitter, {name: x.fillna(99) for name, x in self.labelled.items()}

    def covariances(self):
        """Return the matrices, and their sizes in another order."""
        sets = {
            name: x.fillna(0).to_pandas() for name, x in self.plain.labelled.items()
        }
        matrices = {name: x.cov() for name, x in sets.items()}
        if "order" in self.changes:
            matrices = {
                name: x.iloc[shuffled(self.rng, 8), shuffled(self.rng, 8)]
                for name, x in [*matrices.items()][::-1]
            }
        elif self.container == "polars":
            matrices = {
                name: pl.from_pandas(x.iloc[::step, ::step])
                for step, (name, x) in zip((1, -1) * 3, matrices.items(), strict=False)
            }
        elif self.container != "xarray":
            matrices = {name: x.to_numpy().tolist() for name, x in matrices.items()}
        return matrices, pd.Series(dict(self.heights)).sort_index()

    def per_variable(self, values, fit):
        names = fit.labels.levels[1]
        order = range(8) if names is None else [*map([*names].index, self.columns)]
        return host(values)[order]

    def per_row(self, values, fit):
        """Stack a matrix for each set, with the sets and the rows in plain order."""
        names = fit.labels.levels[2]
        sets = range(5) if names is None else map([*names].index, self.heights)
        rows = [each if each is None else np.argsort(each) for each in fit.row_labels]
        return np.vstack(
            [host(values[k])[slice(None) if rows[k] is None else rows[k]] for k in sets]
        )

    def per_cell(self, values, fit):
        return self.per_variable(self.per_row(values, fit).T, fit).T
