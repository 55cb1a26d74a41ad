"""The report of a focus run. It shows whatever the run got as far as measuring."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..runs import Run
from .page import picture, table


def sections(run: Run) -> list[str]:
    summary, options = run.summary, run.header["options"]
    facts = {
        "Method": options["method"],
        "Segments": options["segments"],
        "Feedback": options["sensor"]
        + "".join(f" at {x},{y}, radius {options['radius']:g}" for x, y in options["targets"]),
        "Readings": f"{len(run.series.get('readings', ()))} of a budget of {options['budget']}",
    }
    if "seconds" in summary:
        facts["Other readings"] = f"{summary['other_readings']} (speckle, checks and retakes)"
        facts["Time"] = f"{summary['seconds']:.1f} s on the {options['device'].upper()}"
    if "truth" in summary:
        facts["Twin's truth"] = f"{summary['truth']['fraction_of_optimum']:.3f} of the optimum"
    return [_pictures(run), table(facts)]


def headline(run: Run) -> str:
    text = (
        "Enhancement {enhancement:.1f} +/- {enhancement_sigma:.1f} after {measurements} readings; "
        "the limit for one speckle grain is about {limit:.0f}. The best mask is on the SLM."
    ).format(**run.summary)
    if run.summary["enhancement"] < run.summary["limit"] / 3:
        text += (
            " To come nearer, check the budget, slm.settling, the grey table, the light level, "
            "and that light from the whole pupil reaches the target."
        )
    return text


def _pictures(run: Run) -> str:
    panels: list[str] = [name for name in ("before", "after", "mask") if name in run.result]
    rows = [panels] if panels else []
    if "curve_enhancement" in run.series:
        rows.append(["curve"] * max(1, len(panels)))
    if not rows:
        return ""
    figure = Figure(figsize=(10, 3.1 * len(rows)), layout="constrained")
    for name, axes in figure.subplot_mosaic(rows).items():  # type: ignore[arg-type]
        if name == "curve":
            _draw_curve(axes, run)
        elif name == "mask":
            _draw_mask(axes, run)
        else:
            _draw_speckle(axes, run, name)
    return picture(figure, "The speckle before and after, the mask, and the enhancement curve")


def _draw_speckle(axes: Axes, run: Run, name: str) -> None:
    """Both frames share one logarithmic scale."""
    brightest = max(run.result[key].max() for key in ("before", "after") if key in run.result)
    dimmest = max(run.result["before"].mean(), 1) / 5
    scale = LogNorm(dimmest, max(brightest, 10))
    image = axes.imshow(run.result[name].clip(dimmest), cmap="inferno", norm=scale)
    for x, y in run.header["options"]["targets"]:
        axes.plot(x, y, "o", markersize=22, markerfacecolor="none", markeredgecolor="cyan")
    axes.set(title=name.capitalize(), xlabel="x (pixels)", ylabel="y (pixels)")
    axes.figure.colorbar(image, label="counts at the setup's exposure", shrink=0.8)


def _draw_mask(axes: Axes, run: Run) -> None:
    image = axes.imshow(
        run.result["mask"], cmap="twilight", vmin=0, vmax=2 * np.pi, interpolation="nearest"
    )
    axes.set(title="Mask", xlabel="x (segments)", ylabel="y (segments)")
    axes.figure.colorbar(image, label="phase (rad)", shrink=0.8)


def _draw_curve(axes: Axes, run: Run) -> None:
    readings, enhancement = run.series["curve_measurements"], run.series["curve_enhancement"]
    axes.plot([0, *readings], [1, *enhancement], "o-", markersize=4, label="best mask, measured")
    limit = run.result["limit"].item()
    axes.axhline(limit, color="grey", linestyle="--", label=r"limit, $\pi (N - 1) / 4 + 1$")
    axes.set(xlabel="readings", ylabel="enhancement", xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
