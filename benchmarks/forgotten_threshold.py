"""How often losses are said to start at a threshold that is not stated, on simulated markets."""

import argparse
import itertools

import numpy as np

import opscale as ops
from opscale.data.quality import unstated_threshold

NOISES = ("lognormal", "loglogistic", "loglaplace")
MARKETS = {
    "No threshold": {"threshold": 0},
    "Stated": {},
    "Stated, with reporting bias": {"reporting": (4e6, 0.8)},
    "Forgotten": {},
}
SIZES = (30, 100, 1000)


def flagged(name, seeds):
    """The share of samples of each size that draw the warning."""
    found = []
    for seed, noise in itertools.product(range(seeds), NOISES):
        options = {"n_banks": 40, "n_losses": 2500, "noise": noise} | MARKETS[name]
        losses = ops.simulate_market(seed, **options).external[["amount", "threshold"]]
        losses = losses[["amount"]] if name == "Forgotten" else losses
        rng = np.random.default_rng(seed)
        for _ in range(5):
            samples = (losses.sample(size, random_state=rng) for size in SIZES)
            found.append([bool(unstated_threshold(sample)) for sample in samples])
    return np.mean(found, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = parser.parse_args().seeds
    print("| Market |", " | ".join(f"{size:,} losses" for size in SIZES), "|")
    print("| --- |" + " ---: |" * len(SIZES))
    for name in MARKETS:
        print(f"| {name} |", " | ".join(f"{share:.1%}" for share in flagged(name, seeds)), "|")


if __name__ == "__main__":
    main()
