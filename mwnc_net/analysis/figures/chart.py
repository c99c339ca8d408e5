"""A figure as data, and the files that it becomes."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple


class Curve(NamedTuple):
    label: str
    xs: Sequence[float]
    ys: Sequence[float]
    kind: Literal["points", "line", "theory"] = "points"
    colour: int | None = None
    """The index of an earlier curve whose colour this one shares."""


class Claim(NamedTuple):
    claim: str
    ours: str
    holds: bool | None
    """None where the paper gives too little to check."""

    @property
    def verdict(self) -> str:
        return {True: "yes", False: "no", None: "not checked"}[self.holds]


@dataclass(frozen=True, kw_only=True)
class Chart:
    name: str
    title: str
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    curves: list[Curve]
    claims: list[Claim]


def _write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_csv(chart: Chart, folder: Path) -> None:
    rows = [
        (curve.label, f"{x:.6g}", f"{y:.5g}")
        for curve in chart.curves
        for x, y in zip(curve.xs, curve.ys, strict=True)
    ]
    _write_rows(folder / f"{chart.name}.csv", ("curve", chart.x_label, chart.y_label), rows)


def write_claims(charts: list[Chart], folder: Path) -> None:
    rows = [(chart.name, each.claim, each.ours, each.verdict) for chart in charts for each in chart.claims]
    _write_rows(folder / "claims.csv", ("figure", "claim", "ours", "holds"), rows)


def write_image(chart: Chart, folder: Path) -> bool:
    """False if matplotlib is not installed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return False

    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    for index, curve in enumerate(chart.curves):
        axes.plot(
            curve.xs,
            curve.ys,
            label=curve.label,
            color=f"C{index if curve.colour is None else curve.colour}",
            linestyle="--" if curve.kind == "theory" else "-",
            linewidth={"points": 1.6, "line": 4, "theory": 1.2}[curve.kind],
            alpha=0.35 if curve.kind == "line" else 1,  # or it would hide the theory that it matches
            marker="os^vD<>"[index % 7] if curve.kind == "points" else "",
            markersize=4,
        )
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
    axes.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    if not chart.log_y:
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    figure.savefig(folder / f"{chart.name}.png", dpi=90, metadata={"Software": None})
    return True
