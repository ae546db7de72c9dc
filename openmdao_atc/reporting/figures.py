"""The report's plots as Matplotlib figures."""

from typing import TYPE_CHECKING

from openmdao_atc.reporting.course import Course
from openmdao_atc.reporting.digest import COLOURS, Bars, Lines, plots, shorten, standings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def figures(history: Course) -> dict[str, "Figure"]:
    """The figures `objective`, `inconsistency`, `links` (if there are any), `gradients` and `time`.

    They belong to pyplot, so `pyplot.show()` shows them and `pyplot.close(figure)` frees one.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "History.plot needs Matplotlib, which comes with the 'plot' extra. Install it with "
            'pip install "openmdao_atc[plot]"'
        ) from error

    made = {}
    for name, plot in plots(history, standings(history)).items():
        made[name], axes = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")
        axes.set_title(plot.title)
        if isinstance(plot, Lines):
            _lines(axes, plot)
        else:
            _bars(axes, plot)
    return made


def _lines(axes: "Axes", plot: Lines) -> None:
    from matplotlib.ticker import MaxNLocator

    for (_, values), colour in zip(plot.series, COLOURS):
        axes.plot(plot.rounds, values, color=colour, marker="o", markersize=3)
    axes.set_xlabel("round")
    axes.set_ylabel(plot.label, parse_math=False, usetex=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    if plot.tol is not None:
        axes.set_yscale("log")
        axes.axhline(plot.tol, color="black", linestyle="--", linewidth=1)
        names = [*(shorten(name, 40) for name, _ in plot.series), "tol"]
        # Named afterwards, since a legend drops labels that start with an underscore.
        legend = axes.legend(axes.get_lines(), ["line"] * len(names))
        for label, name in zip(legend.get_texts(), names):
            label.set(text=name, parse_math=False, usetex=False)


def _bars(axes: "Axes", plot: Bars) -> None:
    places = range(len(plot.bars))
    axes.barh(places, [value for _, value in plot.bars], color=COLOURS[0])
    names = [shorten(name, 30) for name, _ in plot.bars]
    axes.set_yticks(places, names, parse_math=False, usetex=False)
    axes.invert_yaxis()
    axes.set_xlabel(plot.label)
