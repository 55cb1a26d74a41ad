"""The report of a check."""

from matplotlib.figure import Figure

from ..runs import Run
from .page import heading, picture, table
from .plots import draw_frame


def headline(run: Run) -> str:
    return " ".join(["Every device answers.", *run.summary["advice"]])


def sections(run: Run) -> list[str]:
    parts = []
    for role, facts in run.summary.get("devices", {}).items():
        parts += [heading(role), table(facts)]
    if "frame" in run.result:
        figure = Figure(figsize=(5, 4), layout="constrained")
        draw_frame(figure.add_subplot(), run.result["frame"], "What the camera sees")
        parts.append(picture(figure, "A frame from the camera"))
    return parts
