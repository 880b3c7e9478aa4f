"""Tables of speed, beside the peers."""

from experiments.report.cells import interval, off, one, rows, seconds, table
from experiments.speed.features import FEATURES, METHODS, SIZES


def han() -> str:
    row = one("speed_han")
    runs = {
        "their": "Han's code on his file",
        "forward": "`forward` on his file",
        "guided": "`guided`, with `tolerance=0.0005`",
    }
    body = [
        [
            name,
            off(row[f"{key}_price"], row["exact"]),
            f"{row[f'{key}_seconds']:.0f}",
            f"{row[f'{key}_seconds'] / row['their_seconds']:.2f}",
        ]
        for key, name in runs.items()
    ]
    return table("Run | Error of Y_0 | Seconds | In his times", body)


def stopt() -> str:
    body = [
        [
            row["d"],
            f"{row['their_price']:.3f} ± {row['their_error']:.3f}",
            f"{row['their_seconds']:.1f}",
            interval(row, 3),
            f"{row['first']:.1f}",
            f"{row['again']:.1f}",
        ]
        for row in rows("speed_stopt")
    ]
    return table("Assets | StOpt's lower bound | Seconds | Our interval | Seconds | Again", body)


def features() -> str:
    def cells(name: str, way: str) -> list[str]:
        found = (one("speed_features", feature=name, size=size)[way] for size in SIZES)
        return ["" if each is None else f"{each:.1f}" for each in found]

    body = [[name, *cells(name, "python"), *cells(name, "command")] for name in FEATURES]
    return table("Work | Seconds in Python, small | Large | As a command, small | Large", body)


def methods() -> str:
    def cells(name: str, size: str) -> list[str]:
        row = one("speed_methods", method=name, size=size)
        error = f"{row['std_error'] / row['price']:.3%}" if row["price"] else ""
        return [f"{row['command']:.0f}", error]

    body = [
        [f"`{name}`", *cells(name, "small"), *cells(name, "large")] for name in (*METHODS, "study")
    ]
    return table("Method | Seconds, d = 3 | Stated error | Seconds, d = 60 | Stated error", body)


def kernel() -> str:
    row, compiling = one("kernel_steps"), one("kernel_compiling")
    works = {
        "walk": "TensorFlow under XLA, as for your own market",
        "paths": "The kernel",
        "slopes": "The kernel, with all first-order Greeks",
    }
    body = [[name, f"{row[key]:.1f}"] for key, name in works.items()]
    first = compiling["first"] - compiling["second"]
    text = f"The first ever run spends {first:.0f} s on compiling the kernel, and says so."
    return f"{table('Step | Nanoseconds of one core', body)}\n\n{text}"


def revaluation() -> str:
    row = one("speed_revalue")
    spot, volatility = (row[f"{k}_fresh"] / row[f"{k}_seconds"] for k in ("spot", "volatility"))
    return (
        f"Against a fresh price of the same width, `revalue` is {spot:.1f} times as fast after the "
        f"spots rise by 10%,\nand {volatility:.1f} times after the volatility rises by 5 points."
    )


def scaling() -> str:
    body = [
        [row["d"], row["dates"], f"{row['paths']:,}", seconds(row), f"{row['peak_gb']:.2f}"]
        for row in rows("speed_scaling")
    ]
    return table("Assets | Dates | Paths | Seconds | Peak GB", body)
