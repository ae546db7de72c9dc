"""Cost against solution error, as the papers plot it."""

from pathlib import Path

from matplotlib.figure import Figure

from .report import Report

_COSTS = {"evaluations": "function evaluations", "redesigns": "solves per element"}
# The optimal designs are known to about this precision.
_LEAST_ERROR = 1e-7


def draw(report: Report, path: Path) -> None:
    """A marker per tolerance. It is hollow where the run ended before it met that tolerance."""
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, (cost, label) in zip(figure.subplots(1, 2), _COSTS.items()):
        for (name, points), marker in zip(report.curves.items(), "os^vDP"):
            errors = [max(point.error, _LEAST_ERROR) for point in points]
            costs = [getattr(point, cost) for point in points]
            [line] = axes.loglog(errors, costs, marker=marker, label=name)
            for point, error, spent in zip(points, errors, costs):
                if not point.is_met:
                    axes.plot(error, spent, marker, color=line.get_color(), markerfacecolor="white")
        axes.set(xlabel="solution error", ylabel=label)
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize="small"
    )
    figure.suptitle(report.title)
    figure.savefig(path, dpi=80)
