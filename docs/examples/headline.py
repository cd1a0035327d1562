"""The picture of the README: the three methods on simulated data of known truth."""

import matplotlib.pyplot as plt
import numpy as np

import tlextras as tlx

rng = np.random.default_rng(1)
figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(11, 3.4), layout="constrained"
)
TRUTH = {"color": "k", "zorder": 3, "label": "truth"}
RIVAL = {"color": "C1", "alpha": 0.8}

# Each variable has a baseline, on top of two components with means of their own.
baselines = np.array([2, 8, 5, 10, 4, 6])
factors = rng.normal(1, 0.3, (40, 2)), rng.uniform(1, 6, (6, 2)), rng.random((8, 2))
X = rng.normal(np.einsum("ir,jr,kr->ijk", *factors) + baselines[:, None], 0.1)
fit = tlx.parafac(X, 2, offsets=[1], random_state=0)
places = np.arange(6)
left.bar(places - 0.2, X.mean((0, 2)), 0.4, label="centring", **RIVAL)
left.bar(places + 0.2, fit.offsets[(1,)], 0.4, label="offset term")
left.hlines(baselines, places - 0.45, places + 0.45, linestyle=":", **TRUTH)
left.set(title="Offsets recovered", xlabel="variable", ylabel="baseline", ylim=(0, 21))

# Two curves under much noise.
weeks = np.linspace(0, 10, 50)
curves = np.c_[1 / (1 + np.exp(5 - weeks)), np.exp(-((weeks - 3) ** 2) / 4)]
factors = rng.normal(size=(12, 2)), np.array([[1, 0.2], [0.5, 1], [-0.3, 1]]), curves
X = rng.normal(np.einsum("ir,jr,kr->ijk", *factors), 0.4)
plain = tlx.parafac(X, 2, random_state=0)
smooth = tlx.parafac(X, 2, constraints={2: tlx.Smooth(weeks)}, random_state=0)
for values, style in [
    (plain.factors[2], {"label": "plain CP", "linewidth": 1, **RIVAL}),
    (smooth.factors[2], {"label": "Smooth", "color": "C0", "linewidth": 2.5}),
    (curves / np.linalg.norm(curves, axis=0), {"linestyle": ":", **TRUTH}),
]:
    middle.plot(weeks, values, **style)[1].set_label("")
middle.set(
    title="Noisy curves smoothed", xlabel="week", ylabel="component", ylim=(-0.1, 0.42)
)

# Forty small sets, in which four abilities are ever less correlated.
correlations, loadings = np.linspace(0.8, 0, 40), np.kron(np.eye(4), [1, 0.9, 0.8])
sets, errors = [], []
for r in correlations:
    abilities = rng.multivariate_normal([0] * 4, r + (1 - r) * np.eye(4), 15)
    sets.append(rng.normal(abilities @ loadings, 0.3))
for model, rank, style in [
    ("p", 4, {"label": "SCA-P", **RIVAL}),
    ("t3", (4, 4, 2), {"label": "SCA-T3"}),
]:
    fit = tlx.sca(sets, rank, model=model, random_state=0)
    # Express each set's fitted covariances in the true components.
    back = np.linalg.pinv(loadings)
    found = back.T @ np.array(fit.covariances()) @ back
    spreads = np.sqrt(np.einsum("kqq->kq", found))
    found = (found / spreads[:, None] / spreads[..., None])[:, *np.triu_indices(4, 1)]
    errors.append(f"{np.sqrt(((found.T - correlations) ** 2).mean()):.2f}")
    right.plot(np.arange(40).repeat(6), found.ravel(), ".", markersize=4, **style)
right.plot(correlations, ":", **TRUTH)
right.set(title="Small sets steadied", xlabel="set of 15 rows", ylim=(-0.7, 1.3))
right.text(0, -0.62, f"error: {errors[1]}, against {errors[0]}", fontsize=9)
right.set_ylabel("correlations of the components")

for axes in figure.axes:
    axes.legend(
        frameon=False,
        loc="upper center",
        ncols=3,
        columnspacing=0.8,
        fontsize=9,
        handlelength=1.4,
    )
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig("headline.png", dpi=100)
