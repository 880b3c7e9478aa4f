"""A study as a LaTeX table that needs no package."""

import math

from deepbsde_tf.core.parameters import Plain

_ESCAPES = str.maketrans(
    {each: f"\\{each}" for each in "&%$#_{}"}
    | dict.fromkeys("\n\r\t", " ")
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After the end of a row, LaTeX would read these two as its arguments.
        "*": "{*}",
    }
)
_ERRORS = {"y0_error": "Error of $Y_0$", "y_error": "Error of $Y$", "z_error": "Error of $Z$"}


def as_latex(rows: list[Plain]) -> str:
    """Return a `tabular` of each mean over the seeds, with their deviation in brackets."""
    errors = {k: title for k, title in _ERRORS.items() if any(r.get(k) is not None for r in rows)}
    is_vector = any(row["component"] > 1 for row in rows)
    titles = ["Method", *(["Component"] if is_vector else []), "Steps", "$Y_0$"]
    titles += [*errors.values(), "Seconds"]
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(titles) - 1)}}}", r"\hline"]
    lines += [" & ".join(titles) + r" \\", r"\hline"]
    for row in rows:
        name = row["method"].translate(_ESCAPES)
        if row["failed"] and row["runs"]:
            name += f" ({row['failed']} failed)"
        cells = [name, *([row["component"]] if is_vector else []), row["steps"] or "--"]
        if row["runs"]:
            cells += [_mean(row["y0"], row["y0_std"], 6)]
            cells += [_mean(row[key], row[f"{key}_std"], 3) for key in errors]
            cells += [f"{row['seconds']:.1f}"]
        else:
            cells += [rf"\multicolumn{{{len(errors) + 2}}}{{c}}{{failed}}"]
        lines.append(" & ".join(map(str, cells)) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _mean(mean: float | None, deviation: float | None, digits: int) -> str:
    """Write both with the same decimals, and far from 1 with one power of ten."""
    if mean is None:
        return "--"
    size = math.floor(math.log10(max(abs(mean), deviation or 0) or 1))
    power = 0 if 2 - digits <= size < 6 else size
    decimals = max(digits - 1 - size + power, 0)
    text = f"{mean / 10.0**power:.{decimals}f}"
    if deviation is not None:
        text += rf"\,({deviation / 10.0**power:.{decimals}f})"
    return rf"${text} \times 10^{{{power}}}$" if power else f"${text}$"
