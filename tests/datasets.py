"""The real data of the reference values. They live beside the checkout."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
