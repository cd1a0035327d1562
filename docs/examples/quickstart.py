"""Fit offsets, monotone curves and SCA-T3 to real data that TensorLy ships."""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tensorly as tl
from tensorly.datasets import load_covid19_serology, load_IL2data, load_kinetic

import tlextras as tlx


def labelled(values: np.ndarray, **levels: object) -> object:
    """Name the modes and their levels, if xarray is installed."""
    if not find_spec("xarray"):
        return values
    import xarray

    return xarray.DataArray(values, levels, list(levels))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--backend", choices=["numpy", "pytorch", "jax"], default="numpy")
parser.add_argument("--figures", type=Path, default=Path("quickstart-figures"))
options = parser.parse_args()
tl.set_backend(options.backend)

print("1. Responses to IL-2: a baseline per cell type, estimated with the components")
il2 = load_IL2data()
ligands, hours, doses, cells = il2.ticks
X = labelled(
    tl.to_numpy(il2.tensor), ligand=ligands, hour=hours, dose=doses, cell=cells
)
baselines = tlx.tucker(X, (2, 2, 2, 2), offsets=[3], random_state=0)
print(baselines, end="\n\n")

print("2. Fluorescence during a reaction: smooth curves that only rise")
kinetic = load_kinetic()
spectra = np.where(kinetic.missing_values_position, np.nan, tl.to_numpy(kinetic.tensor))
spectra = np.delete(spectra, kinetic.outlier_measurements_idx, axis=0)
_, emission, excitation, minutes = kinetic.ticks
X = labelled(
    spectra,
    sample=range(len(spectra)),
    emission=emission,
    excitation=excitation,
    minute=minutes,
)
rising = dict.fromkeys(range(3), tlx.NonNegative())
rising[3] = tlx.Monotone(minutes, n_knots=6, non_negative=True)
reaction = tlx.parafac(X, 2, constraints=rising, n_starts=3, random_state=0)
print(reaction, end="\n\n")

print("3. Patient groups of different sizes: how responses to the spike protein covary")
serology = load_covid19_serology()
groups, _, receptors = map(np.array, serology.ticks)
responses = tl.to_numpy(serology.tensor)
spikes = {name: responses[groups == name, 0] for name in np.unique(groups).tolist()}
sets = {
    name: labelled(x, sample=range(len(x)), receptor=receptors)
    for name, x in spikes.items()
}
patients = tlx.rotation.orthomax(
    tlx.sca(sets, (3, 3, 2), random_state=0), random_state=0
)
print(patients, end="\n\n")

if find_spec("matplotlib"):
    options.figures.mkdir(parents=True, exist_ok=True)
    tlx.plot.offsets(baselines).savefig(options.figures / "offsets.png")
    tlx.plot.components(reaction).savefig(options.figures / "reaction.png")
    tlx.plot.components(patients).savefig(options.figures / "groups.png")
    print(f"The figures are in {options.figures}.")
else:
    print("Install matplotlib to get the figures too.")
