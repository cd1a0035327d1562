"""Measure tlextras beside its peers, and on every backend of a CPU."""

import argparse
from importlib.metadata import version

import backends
import costs
import defaults
import peers
from common import hardware, print_table

PARTS = ("defaults", "peers", "costs", "backends")


def main() -> None:
    """Run the parts that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="smaller arrays, one run each"
    )
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args()
    parts = [options.only] if options.only else PARTS
    quick, repeats = options.quick, 1 if options.quick else 3
    packages = ("numpy", "tensorly", "pyttb", "torch", "jax")
    print(hardware(), *(f"{name} {version(name)}" for name in packages), sep=", ")
    if "defaults" in parts:
        print_table(defaults.HEADER, defaults.rows(quick, repeats))
    if "peers" in parts:
        races = peers.races(quick)
        print_table(peers.HEADER, (row for r in races for row in r.results(repeats)))
    if "costs" in parts:
        found = costs.costs(quick, repeats)
        print_table(["cost", "ratio"], ([name, f"{x:.2f}"] for name, x in found))
    if "backends" in parts:
        print_table(backends.HEADER, backends.rows(quick, repeats))


if __name__ == "__main__":
    main()
