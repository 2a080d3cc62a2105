"""The plots of docs/benchmarks.md."""

import numpy as np
from measures import profile
from runs import ROOT

FACTORS = 2 ** np.linspace(0, 6, 121)


def profiles(name, panels, label="evaluations"):
    """One performance profile for each panel, which maps solvers to their costs."""
    figure, grid = _figure(len(panels))
    for axes, (title, costs) in zip(grid, panels.items(), strict=True):
        for solver, shares in profile(costs, FACTORS).items():
            axes.step(FACTORS, shares, where="post", **_style(solver))
        axes.set_xscale("log", base=2)
        axes.set(title=title, ylim=(0, 1.02), ylabel="share of problems")
        axes.set_xlabel(f"{label}, as a multiple of the least")
    _save(figure, name)


def curves(name, title, histories, least):
    figure, (axes,) = _figure(1)
    for solver, history in histories.items():
        counts, _, values = np.array([*history.records, (history.nfev, 0, history.least)]).T
        axes.step(counts, np.maximum(values - least, 1e-14), where="post", **_style(solver))
    axes.set(title=title, yscale="log", xlim=(0, 2500), xlabel="evaluations", ylabel="F - least F")
    _save(figure, name)


def _style(solver):
    order = ("DFOp", "PDFO", "NLopt", "COBYQA", "Nelder-Mead", "BFGS", "DFOp plain")
    name, _, remark = solver.partition(",")
    return {
        "label": solver,
        "color": f"C{order.index(name)}",
        "linestyle": "--" if remark else "-",
        "linewidth": 2.2 if name == "DFOp" else 1.2,
    }


def _figure(panels):
    from matplotlib.figure import Figure

    rows, columns = (panels + 1) // 2, min(panels, 2)
    figure = Figure(figsize=(4.4 * columns + 1.6, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _save(figure, name):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    folder = ROOT / "docs" / "img"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)
