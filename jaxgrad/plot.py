"""Pictures of results. Each function draws on the axes given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad import Comparison, Estimate, Fit, History, Solution, Study
from jaxgrad._common.static_leaves import without_static_leaves
from jaxgrad._common.trees import Layout, PyTree, entries
from jaxgrad.models import Source, Station
from jaxgrad.models._queueing_diagram import arrows, caption, places
from jaxgrad.models._queueing_plan import Plan

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "jaxgrad.plot needs matplotlib. Install it, or jaxgrad's 'plot' extra."
    ) from error

__all__ = ["convergence", "fit", "history", "methods", "network", "tornado", "trajectory"]

_SOUND, _OTHER = "tab:blue", "tab:red"


def _axes(ax: Axes | None, rows: int = 10) -> Axes:
    return ax or pyplot.subplots(figsize=(6.4, 1.2 + 0.28 * max(rows, 5)), layout="constrained")[1]


def _expect(name: str, value: object, kind: type, verb: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"plot.{name} draws a result of jg.{verb}, not a {type(value).__name__}.")


def methods(comparison: Comparison, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """Plot each method's estimate and 95% interval, against the exact value if it is known.

    Args:
        quantity: The gradient entry to show, such as `"grad['s']"`. The default is the first.
    """
    _expect("methods", comparison, Comparison, "compare")
    records = comparison.records()
    quantities = list(dict.fromkeys(row["quantity"] for row in records))
    if (quantity := quantity or quantities[0]) not in quantities:
        raise ValueError(f"quantity must be one of {quantities}, not {quantity!r}.")
    rows = [row for row in records if row["quantity"] == quantity]
    ax = _axes(ax, len(rows))
    if rows[0]["error"] is not None:
        ax.axvline(
            rows[0]["estimate"] - rows[0]["error"], color="0.4", linestyle="--", label="exact"
        )
        ax.legend()
    for place, row in enumerate(rows):
        colour, reach = _OTHER if row["note"] else _SOUND, row["high"] - row["estimate"]
        ax.errorbar(
            row["estimate"], place, xerr=reach, fmt="o", color=colour, capsize=3, markersize=4
        )
    ax.set_yticks(
        range(len(rows)), [row["method"] + (" (biased)" if row["note"] else "") for row in rows]
    )
    ax.set(xlabel=f"{quantity}, with 95% interval", ylim=(len(rows) - 0.5, -0.5))
    return ax


def convergence(study: Study, ax: Axes | None = None) -> Axes:
    """Plot root mean square error against budget, with each method's fitted rate."""
    _expect("convergence", study, Study, "study")
    ax = _axes(ax)
    for (name, rate), mse in zip(study.rates.items(), study.mse, strict=True):
        ax.loglog(study.budgets, np.sqrt(mse), "o-", markersize=4, label=f"{name}: rate {rate:.2f}")
    ax.set(xlabel="budget", ylabel="root mean square error")
    ax.legend()
    return ax


def fit(result: Fit, ax: Axes | None = None) -> Axes:
    """Plot each statistic as observed, against the fitted model's mean and its 95% range."""
    _expect("fit", result, Fit, "fit")
    rows, ax = result.statistics(), _axes(ax)
    observed, fitted, stderr = (
        np.array([row[c] for row in rows]) for c in ("observed", "fitted", "stderr")
    )
    places = np.arange(len(rows))
    ax.errorbar(places, fitted, 1.96 * stderr, fmt="_", color=_SOUND, capsize=3, label="fitted")
    ax.plot(places, observed, "o", color=_OTHER, markersize=4, label="observed")
    shown = places[:: -(-len(places) // 16)]
    labels = [result.names[at].removeprefix("output").removeprefix("statistic") for at in shown]
    ax.set_xticks(shown, labels, rotation=45, ha="right", fontsize=8)
    ax.set(ylabel="mean of the statistic")
    ax.legend()
    return ax


def history(history: History, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """Plot the first `most` numbers of an event model's state, against time."""
    _expect("history", history, History, "history")
    records, ax = history.records(), _axes(ax)
    for name in list(records[0])[2:][:most]:
        ax.step(history.time, [row[name] for row in records], where="post", linewidth=1, label=name)
    ax.plot(
        history.time,
        np.zeros(len(records)),
        "|",
        color="0.4",
        transform=ax.get_xaxis_transform(),
        label="events",
    )
    ax.set(xlabel="time", ylabel="state")
    ax.legend()
    return ax


def network(parts: Mapping[str, Source | Station], ax: Axes | None = None) -> Axes:
    """Plot the sources, stations and routes of a queueing network, from left to right.

    Args:
        parts: What the network's function returns at some theta.
    """
    plan = Plan(parts, longest=1)
    at, ax = places(plan), _axes(ax)
    boxes: dict[str, Any] = {}
    for name, part in parts.items():
        shape, colour = ("round", "0.92") if name in plan.sources else ("square", "#d6e6f4")
        style = {"boxstyle": f"{shape},pad=0.5", "facecolor": colour, "edgecolor": "0.3"}
        text = ax.text(*at[name], caption(name, part), ha="center", va="center", bbox=style, size=8)
        boxes[name] = text.get_bbox_patch()
    for (start, end), label in arrows(plan).items():
        if start == end:
            ax.annotate(f"↻ {label}", (0.5, 1.1), xycoords=boxes[start], ha="center", size=8)
        else:
            _arrow(ax, (at[start], at[end]), (boxes[start], boxes[end]), label)
    x, y = np.transpose(list(at.values()))
    margin = 0.3 + 0.15 * x.max()
    ax.set(xlim=(-0.5, x.max() + 0.5), ylim=(y.min() - margin, y.max() + margin), aspect=1)
    ax.set_axis_off()
    return ax


def _arrow(ax: Axes, ends: tuple[Any, Any], boxes: tuple[Any, Any], label: str) -> None:
    """Draw an arrow, bent to pass what lies between if it does not lead to the next column."""
    (x, y), (dx, dy) = ends[0], np.subtract(ends[1], ends[0])
    bend = 0.0 if dx == 1 else -0.45
    style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
    ax.annotate("", ends[1], ends[0], arrowprops=style | {"patchA": boxes[0], "patchB": boxes[1]})
    middle = x + (dx + bend * dy) / 2, y + (dy - bend * dx) / 2
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    side, bbox = ("center", backing) if bend else ("bottom", None)
    ax.text(*middle, label, ha="center", va=side, size=8, bbox=bbox)


def tornado(
    estimate: Estimate,
    ax: Axes | None = None,
    *,
    change: PyTree = None,
    names: Sequence[str] | None = None,
    most: int = 20,
) -> Axes:
    """Plot the largest sensitivities of one output, as bars with 95% intervals.

    Args:
        change: A change in each parameter, laid out like theta, to show its effect on the output
            in place of the derivative.
        names: A label for each parameter.
        most: The number of bars.
    """
    _expect("tornado", estimate, Estimate, "estimate")
    if Layout.of(estimate.value).size != 1:
        raise ValueError(
            "A tornado chart shows one output. Estimate a model that returns just that one."
        )
    labels, slopes, highs = zip(
        *entries("theta", estimate.grad, estimate.interval()[1]), strict=True
    )
    scale = np.ones(len(slopes)) if change is None else Layout.of(change).flatten(change)
    if len(names or labels) != len(slopes) or len(scale) not in (1, len(slopes)):
        raise ValueError(
            f"names and change need an entry for each of the {len(slopes)} parameters."
        )
    effects, reaches = slopes * scale, np.abs(np.subtract(highs, slopes) * scale)
    order = np.argsort(-np.abs(effects), kind="stable")[:most]
    ax = _axes(ax, len(order))
    colours = [_SOUND if effect >= 0 else _OTHER for effect in effects[order]]
    ax.barh(range(len(order)), effects[order], xerr=reaches[order], color=colours, capsize=2)
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_yticks(range(len(order)), [(names or labels)[place] for place in order])
    what = "derivative" if change is None else "change"
    ax.set(xlabel=f"{what} of the output, with 95% interval", ylim=(len(order) - 0.5, -0.5))
    return ax


def trajectory(solution: Solution, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """Plot the first `most` parameters against the step, with dashed lines at the solution."""
    _expect("trajectory", solution, Solution, "minimize")
    theta = without_static_leaves(solution.theta)[0]
    leaves = Layout.of(theta).structure.flatten_up_to(solution.trajectory)
    path = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves])
    ax = _axes(ax)
    for (name, final), iterates in zip(entries("theta", theta), path.T[:most], strict=False):
        (line,) = ax.plot(
            np.linspace(0, solution.steps, len(path)), iterates, linewidth=1, label=name
        )
        ax.axhline(final, color=line.get_color(), linestyle="--", linewidth=0.8)
    ax.set(xlabel="step", ylabel="parameter")
    ax.legend()
    return ax
