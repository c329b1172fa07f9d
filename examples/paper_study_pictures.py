"""The pictures of `paper_study`, drawn from its tables."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

CRITERIA = {"aic": "AIC", "bic": "BIC", "cv": "CV", "glasso": "group lasso", "auto": "auto"}
ESTIMATORS = {
    "Algorithm 1": ("Algorithm 1", "o-", "C0"),
    "true noise": ("Algorithm 1 on the true noise", "x:", "C1"),
    "identify": ("identify", "s-", "C2"),
    "bound": ("Cramér-Rao bound", "--", "black"),
}


def distances(table: pd.DataFrame) -> Figure:
    figure = Figure((6.4, 3.6), dpi=110, layout="constrained")
    ax = figure.subplots()
    for (column, label), marker in zip(CRITERIA.items(), "ovs^D", strict=True):
        ax.plot(table[column], marker=marker, label=label, clip_on=False)
    against_samples(ax, table.index)
    ax.set(xlabel="samples N", ylabel="distance dis from the true topology", ylim=(0, None))
    ax.legend()
    return figure


def errors(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure = Figure((8, 6.2), dpi=110, layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for row, (matrix, table) in zip(axes, tables.items(), strict=True):
        for ax, excited in zip(row, table.index.unique(0), strict=True):
            for column, (label, line, colour) in ESTIMATORS.items():
                ax.semilogy(table.loc[excited][column], line, color=colour, label=label)
            against_samples(ax, table.index.unique(1))
            ax.set_title(f"{matrix}, {excited} excited")
        row[0].set_ylabel(f"MSE in {matrix}")
    figure.supxlabel("samples N", fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def against_samples(ax: Axes, sizes: pd.Index) -> None:
    ax.set_xscale("log")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
