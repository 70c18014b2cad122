"""The command line and the figure handling that the examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

plt.switch_backend("agg")
plt.rcParams.update(
    {
        "axes.spines.right": False,
        "axes.spines.top": False,
        "figure.constrained_layout.use": True,
        "legend.frameon": False,
    }
)


def parse_arguments(description, script):
    parser = argparse.ArgumentParser(description=description)
    default = Path(script).with_suffix(".png").name
    parser.add_argument("--out", default=default, help="where to save the plot")
    parser.add_argument("--quick", action="store_true", help="take only a few steps")
    return parser.parse_args()


def save(figure, path):
    figure.savefig(path, dpi=130)
    print(f"Saved {path}")
