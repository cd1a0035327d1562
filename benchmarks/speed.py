"""Measure tlextras beside its peers, and on every backend."""

import argparse
from importlib.metadata import version

import backends
import costs
import peers
from common import hardware, print_table
from matplotlib.figure import Figure

PARTS = ("peers", "costs", "backends")


def verdict(met: bool) -> str:
    """Say whether a target holds."""
    return "yes" if met else "**no**"


def draw(results: list[tuple], path: str) -> None:
    """Plot each speed-up as a bar, with a mark at its target."""
    figure = Figure(figsize=(9, 1 + 0.32 * len(results)), layout="constrained")
    axes = figure.subplots()
    names = [f"{work}: {peer}" for work, peer, *_ in results]
    ratios = [theirs / ours for _, _, theirs, ours, *_ in results]
    axes.barh(names, ratios, log=True)
    axes.secondary_yaxis("right").set_ticks(
        range(len(ratios)), [f"{ratio:.1f}" for ratio in ratios]
    )
    axes.plot(
        [each[-1] for each in results],
        names,
        "|",
        color="C3",
        markersize=16,
        markeredgewidth=2,
        label="target",
    )
    axes.set(xlabel="times sooner than the peer", xlim=(1, None))
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the parts that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="smaller arrays, one run each"
    )
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument(
        "--device", default="cpu", help="for PyTorch and JAX, such as cuda"
    )
    parser.add_argument("--plot", help="a file for a plot of the speed-ups")
    options = parser.parse_args()
    parts, repeats = (
        [options.only] if options.only else PARTS,
        1 if options.quick else 3,
    )
    packages = ("numpy", "tensorly", "pyttb", "torch", "jax")
    print(hardware(), *(f"{name} {version(name)}" for name in packages), sep=", ")
    if "peers" in parts:
        results = [
            each
            for race in peers.races(options.quick)
            for each in race.results(repeats)
        ]
        print_table(
            [
                "work",
                "peer",
                "peer (s)",
                "ours (s)",
                "ratio",
                "ratio at our default tol",
                "target",
                "met",
            ],
            (
                [
                    work,
                    peer,
                    f"{theirs:.2f}",
                    f"{ours:.3f}",
                    f"{theirs / ours:.1f}",
                    f"{theirs / default:.1f}",
                    target,
                    verdict(theirs / ours >= target),
                ]
                for work, peer, theirs, ours, default, target in results
            ),
        )
        if options.plot:
            draw(results, options.plot)
    if "costs" in parts:
        print_table(
            ["cost", "ratio", "at most", "met"],
            (
                [name, f"{ratio:.2f}", most, verdict(ratio <= most)]
                for name, ratio, most in costs.costs(options.quick, repeats)
            ),
        )
    if "backends" in parts:
        print_table(
            [
                "work",
                "precision",
                "NumPy (s)",
                "PyTorch / NumPy",
                "JAX / NumPy",
                "JAX compiling (s)",
            ],
            backends.rows(options.quick, repeats, options.device),
        )


if __name__ == "__main__":
    main()
