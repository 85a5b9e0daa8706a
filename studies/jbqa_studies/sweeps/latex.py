"""A sweep's table for a paper."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbqa_studies.figures.curves import Styles
from jbqa_studies.figures.names import AXIS_NAMES, tick_of
from jbqa_studies.figures.panels import Panel, lowest_of
from jbqa_studies.figures.text import as_latex


def latex_table(
    setting: str, values: Sequence[Any], panels: Sequence[Panel], styles: Styles
) -> str:
    """A `tabular` that needs no package, with a row for each method, and one form of number."""
    metric = panels[0].metric
    scale, unit = (100, " (%)") if metric == "share" else (1, "")
    means, halves = scale * np.array([[p.curves[m] for m in styles] for p in panels]).swapaxes(0, 2)
    is_scientific = metric in ("ber", "seconds") or 0 < np.nanmax(np.abs(means), initial=0) < 0.1
    is_cut = bool((means - halves < lowest_of(metric)).any())
    meaning = "the median" if metric == "seconds" else "the mean, with its 95% interval"

    head = [AXIS_NAMES.get(setting, setting), *map(tick_of, values)]
    lines = [
        f"% {' '.join(panels[0].label.split())}{unit}: {meaning}",
        rf"\begin{{tabular}}{{l{'r' * len(values)}}}",
        r"\hline",
        " & ".join(map(as_latex, head)) + r" \\ \hline",
    ]
    for panel in panels:
        if panel.title:
            title = as_latex(panel.title)
            lines.append(rf"\multicolumn{{{len(head)}}}{{l}}{{\emph{{{title}}}}} \\")
        for method, style in styles.items():
            estimates = scale * np.transpose(panel.curves[method])
            cells = (_cell(mean, half, is_scientific, is_cut) for mean, half in estimates)
            lines.append(" & ".join([as_latex(style.name), *cells]) + r" \\")
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cell(mean: float, half: float, is_scientific: bool, is_cut: bool) -> str:
    """With `is_cut`, it shows both sides of the interval, and the lower one ends at zero."""
    if not math.isfinite(mean):
        return "--"
    if is_scientific and not mean:
        return "$0$"
    exponent = int(f"{mean:.2e}".partition("e")[2]) if is_scientific else 0
    places = 0 if abs(mean) >= 1000 and not is_scientific else 2
    if not is_scientific and 0 < abs(mean) < 0.1:  # It keeps two digits.
        places = min(1 - math.floor(math.log10(abs(mean))), 6)
    middle, up, down = (f"{x / 10.0**exponent:.{places}f}" for x in (mean, half, min(half, mean)))
    if math.isnan(half):
        text = middle
    elif is_cut:
        text = f"{middle}^{{+{up}}}_{{-{down}}}"
    else:
        text = rf"({middle} \pm {up})" if is_scientific else rf"{middle} \pm {up}"
    return rf"${text} \cdot 10^{{{exponent}}}$" if is_scientific else f"${text}$"
