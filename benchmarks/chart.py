"""The manual's chart, drawn from its tables."""

from matplotlib.figure import Figure

from .table import read_tables, seconds

# A row's label, and what the chart calls it.
HEADLINES = {
    "loglike, 2 × 1 × 1000": "Likelihood, 2 states (statsmodels)",
    "loglike, 13 × 1 × 500": "Likelihood, 13 states (statsmodels)",
    "loglike, 50 × 20 × 100": "Likelihood, 50 states (statsmodels)",
    "smooth, 2 × 1 × 1000": "Smoother, 2 states (statsmodels)",
    "gradient, 13 × 1 × 500, no gaps": "Gradient, 13 states (dynamax)",
    "batch smooth, 2 states, 1,000 series of 200": "Smoothing 1,000 series (simdkalman)",
    "accelerate: ARIMAX(2,1,1), 500 periods": "Whole ARIMAX fit (statsmodels)",
    "pykalman em, 2 × 1 × 100": "EM (pykalman)",
    "filterpy steps, 2 × 1 × 1000": "Step by step (filterpy)",
    "Riccati, auto, 14 states, beside scipy": "Riccati, 14 states (scipy)",
    "Riccati, auto, 14 states, beside SLICOT": "Riccati, 14 states (SLICOT)",
    "Vintage fit, 96,846 plant-years, beside scipy": "Vintage fit (least_squares)",
    "Vintage fit, 96,846 plant-years, beside NumPy": "Vintage fit (tuned NumPy)",
}
CURVES = ("states", "series", "periods", "plant-years")


def draw(text, path):
    rows = read_tables(text)
    growth = any(label.startswith(f"{CURVES[0]}: ") for label in rows)
    figure = Figure(figsize=(11 if growth else 6.5, 4.4), layout="constrained")
    grid = figure.add_gridspec(2, 3 if growth else 1, width_ratios=[1.5, 1, 1] if growth else None)
    ratios = {name: rows[label][2] for label, name in HEADLINES.items() if label in rows}
    ax = figure.add_subplot(grid[:, 0], xscale="log", xlabel="Times faster than the peer")
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1)
    ax.bar_label(bars, [f"{ratio:.{ratio < 10:d}f}×" for ratio in ratios.values()], padding=3)
    ax.set_xlim(1, 4 * max(ratios.values(), default=1))
    ax.invert_yaxis()
    for k, axis in enumerate(CURVES if growth else ()):
        _draw_curve(figure.add_subplot(grid[k // 2, 1 + k % 2]), axis, rows)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.minorticks_off()
    figure.savefig(path, dpi=90)


def _draw_curve(ax, axis, rows):
    own = {label: row for label, row in rows.items() if label.startswith(f"{axis}: ")}
    sizes = [int(label.split()[-1].replace(",", "")) for label in own]
    peer, task = (
        ("NumPy", "vintage fit") if axis == "plant-years" else ("statsmodels", "likelihood")
    )
    for column, name, color in (1, peer, "0.55"), (0, "fastkf", "C0"):
        times = [1e3 * seconds(row[column]) for row in own.values()]
        ax.loglog(sizes, times, "o-", color=color, markersize=4, label=name)
    ax.set(xlabel=axis.capitalize(), ylabel=f"ms per {task}", xticks=sizes)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, fontsize="small")
