"""The real data of the reference values. They live beside the checkout."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tlextras as tlx

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def path_of(name):
    path = FOLDER / f"{name}.csv"
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{path} is absent")
    return path


def table(name):
    return pd.read_csv(path_of(name))


def cube(name):
    """Return first key x second key x value columns, and the second key's levels."""
    frame = table(name)
    first, second = (frame[key].unique() for key in frame.columns[:2])
    frame = frame.set_index(list(frame.columns[:2]))
    frame = frame.reindex(pd.MultiIndex.from_product([first, second]))
    return frame.to_numpy(float).reshape(len(first), len(second), -1), second


def reading():
    """Return pupils x tests x weeks, and the weeks."""
    scores, weeks = cube("learning_to_read")
    return (scores / [47, 10, 10, 15, 15]).transpose(0, 2, 1), np.asarray(weeks)


def tv():
    return cube("tv_ratings")[0]


def sets(name, complete=True):
    frame = table(name).drop(columns="year", errors="ignore")
    frame = frame.dropna() if complete else frame
    groups = frame.groupby(frame.columns[0], sort=False)
    return [group.iloc[:, 1:].to_numpy(float) for _, group in groups]


def tea():
    """Return runs x minutes x wavelengths."""
    return cube("tea_chromatograms")[0]


def dorrit():
    """Return samples x emission x excitation."""
    frame = table("dorrit_fluorescence")
    array = tlx.tables.to_tensor(frame, index=["sample", "emission"], name="excitation")
    return array.assign_coords(excitation=array.excitation.astype(int))


def gapminder(**options):
    """Return countries x years x indicators, with logs of population and income."""
    frame, logs = table("gapminder"), ["population", "gdp_per_person"]
    frame[logs] = np.log(frame[logs])
    values, index = ["life_expectancy", *logs], ["country", "year"]
    return tlx.tables.to_tensor(
        frame, index=index, values=values, name="indicator", **options
    )


def infants(**options):
    """Return infants x visits x taxa: centred log-ratios, centred and scaled."""
    frame = table("infant_gut")
    taxa = [name for name in frame if name.startswith("OTU")]
    logs = np.log1p(
        tlx.tables.to_tensor(
            frame, index=["infant", "visit"], values=taxa, name="taxon", **options
        )
    )
    return tlx.scale(tlx.center(tlx.center(logs, "taxon"), "infant"), "taxon")


def liver(least_visits):
    """Return patients x quarters x measures for the first six years, and the years."""
    frame = table("liver_visits").query("day < 2190")
    frame = frame[frame.groupby("id")["day"].transform("size") >= least_visits]
    measures = (
        np.log(frame.iloc[:, 2:]).groupby([frame["id"], frame["day"] // 91]).mean()
    )
    wide = ((measures - measures.mean()) / measures.std()).unstack()
    years = wide.columns.levels[1].to_numpy() / 4
    return wide.to_numpy().reshape(len(wide), -1, len(years)).transpose(0, 2, 1), years


def liver_table():
    """Return the visits with each measure's logs standardised."""
    frame = table("liver_visits")
    logs = np.log(frame.iloc[:, 2:])
    return frame.assign(**(logs - logs.mean()) / logs.std())


def liver_days():
    """Return patients x days x measures, of which 0.6% are observed."""
    return tlx.tables.to_tensor(liver_table(), index=["id", "day"], name="measure")


def girls():
    """Return girls x ages x measures, each over its standard deviation within ages."""
    frame = table("girls_growth")
    array = tlx.tables.to_tensor(frame, index=list(frame.columns[:2]), name="measure")
    return array / np.sqrt(array.var(array.dims[0]).mean(array.dims[1]))


def child_growth():
    """Return children x days x measures in their own units, with their sex."""
    frame = table("child_growth")
    array = tlx.tables.to_tensor(
        frame.drop(columns="sex"), index=["id", "day"], name="measure"
    )
    return array.assign_coords(
        sex=("id", frame.groupby("id").sex.first().to_numpy(str))
    )


def cd4():
    """Return patients x months x one measure: the logs of their CD4 counts."""
    frame = table("cd4_counts").groupby(["id", "month"], as_index=False).mean()
    array = tlx.tables.to_tensor(frame, index=["id", "month"], values="cd4")
    return np.log(array).expand_dims(measure=["cd4"], axis=2)


def cockroach(width):
    """Return trials x neurons x bins of some seconds, with the odours in turn."""
    frame = table("cockroach_spikes")
    trials = frame.groupby(["odour", "trial"]).ngroup()
    neurons = frame.groupby("neuron").ngroup()
    edges = np.arange(61) - 0.5, np.arange(4) - 0.5, np.arange(0, 15.001, width)
    return np.histogramdd((trials, neurons, frame.iloc[:, -1]), edges)[0]
