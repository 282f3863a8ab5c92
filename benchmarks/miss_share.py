"""Speed-up against the share of misses: the table and the plot."""

import itertools

from matplotlib.figure import Figure

from benchmarks.harness import print_table

SHARES = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1]


def break_even(speed_ups):
    """The share of misses from which the guard stays ahead, by linear interpolation."""
    points = itertools.pairwise(zip(SHARES, speed_ups, strict=True))
    for (share, speed_up), (next_share, next_speed_up) in reversed(list(points)):
        if speed_up < 1 <= next_speed_up:
            return share + (next_share - share) * (1 - speed_up) / (next_speed_up - speed_up)
    return 0 if speed_ups[0] >= 1 else 1


def report(curves, plot_path):
    header = ["misses", *(f"{share:.0%}" for share in SHARES), "break-even"]
    rows = (
        [name, *(f"{speed_up:.2f}" for speed_up in curve), f"{break_even(curve):.0%}"]
        for name, curve in curves.items()
    )
    print_table(header, rows)

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot([100 * share for share in SHARES], curve, marker="o", markersize=3, label=name)
    axes.axhline(1, color="grey", linestyle="--", linewidth=1)
    axes.set(
        xlabel="lookups that miss, %", ylabel="speed-up over the unguarded store", yscale="log"
    )
    ticks = [1, 2, 5, 10, 20, 50]
    axes.set_yticks(ticks, [f"{tick}x" for tick in ticks])
    axes.grid(alpha=0.3)
    axes.legend()
    plot_path.parent.mkdir(exist_ok=True)
    figure.savefig(plot_path, dpi=110, metadata={"Software": None})
    print(f"\nThe plot is in {plot_path}.")
