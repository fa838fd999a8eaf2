"""The chart of two known populations and their balancing weights."""

import altair as alt
import numpy as np
import polars as pl

from polars_psw._numeric.arrays import Floats
from polars_psw._present.charts import style
from polars_psw._present.charts.chart_text import fitted
from polars_psw._present.charts.palette import GROUP_COLOURS, GROUP_DASHES, looks
from polars_psw._present.labels import label
from polars_psw._present.words import Words

_HEIGHT = 200
_WORDS = {
    "control": "Controls",
    "treated": "Treated",
    "combined": "Both together",
    "target": "Target population",
    "control weight": "Weight for controls",
    "treated weight": "Weight for the treated",
    "h": "Tilting function, h",
}


def draw(
    x: Floats, densities: dict[str, Floats], weights: dict[str, Floats], estimand: str, *, discrete: bool,
    width: int | None = None,
) -> alt.VConcatChart:  # fmt: skip
    """A chart of the densities above the weights, each a curve over `x`. The target has the estimand's colour."""
    width = style.checked_width(width) or 520
    scale, title = alt.Scale(), "Weight"
    if any((curve > 20).any() for curve in weights.values()):
        scale, title = alt.Scale(type="log"), "Weight (log scale)"
        weights = {name: np.where((curve > 1e-3) & (curve < 1e6), curve, np.nan) for name, curve in weights.items()}
    density = alt.Y("value:Q", axis=style.axis("Probability" if discrete else "Density", _HEIGHT))
    weight = alt.Y("value:Q", axis=style.axis(title, _HEIGHT), scale=scale)
    charts = [
        _panel(x, curves, y, estimand, discrete, width) for curves, y in ((densities, density), (weights, weight))
    ]
    scales = alt.ScaleResolveMap(x="shared", color="independent", strokeDash="independent")
    heading = fitted(f"Target population and weights: {label(Words().estimand(estimand))}", width, 13, bold=True)
    return alt.VConcatChart(vconcat=charts, title=heading.split("\n"), resolve=alt.Resolve(scale=scales))


def _lines(estimand: str) -> dict[str, tuple[str, list[int]]]:
    """Each curve's colour and dashes."""
    found = looks([estimand, "unweighted"])
    control, treated = ((GROUP_COLOURS[group], GROUP_DASHES[group]) for group in (0, 1))
    target = (found[estimand].colour, GROUP_DASHES[3])
    densities = {"control": control, "treated": treated, "combined": (found["unweighted"].colour, GROUP_DASHES[2])}
    return densities | {"target": target, "control weight": control, "treated weight": treated, "h": target}


def _panel(x: Floats, curves: dict[str, Floats], y: alt.Y, estimand: str, discrete: bool, width: int) -> alt.Chart:
    data = pl.concat(
        pl.DataFrame({"x": x, "value": np.where(np.isfinite(values), values, np.nan)}).with_columns(curve=pl.lit(name))
        for name, values in curves.items()
    ).fill_nan(None)
    names = [_WORDS[name] for name in curves]
    colours, dashes = zip(*(_lines(estimand)[name] for name in curves), strict=True)
    legend = style.legend(None, names, width, **style.LINE_SYMBOLS)
    chart: alt.Chart = (
        alt.Chart(data, width=width, height=_HEIGHT)
        .transform_calculate(name=f"{_WORDS}[datum.curve]")
        .mark_line(point=discrete)
        .encode(
            x=alt.X("x:Q", axis=style.axis("Covariate", width), scale=alt.Scale(zero=False, nice=False)),
            y=y,
            color=alt.Color("name:N", scale=alt.Scale(domain=names, range=list(colours)), legend=legend),
            strokeDash=alt.StrokeDash("name:N", scale=alt.Scale(domain=names, range=list(dashes)), legend=legend),
        )
    )
    return chart
