"""Tables of speed, beside the peers."""

from experiments.report.cells import off, one, rows, seconds, table


def headline() -> str:
    row = one("speed_headline")
    situations = {
        "first": "Whole process, first ever run",
        "cached": "Whole process, after a trade of that shape",
        "live": "In a live process, after a trade of that shape",
    }
    body = [
        [name, f"{row[key]:.1f}", f"{row[key] / row['baseline']:.1f}"]
        for key, name in situations.items()
    ]
    error = off(row["baseline_price"], one("max_call", d=5, volatility="20%")["price"])
    baseline = f"The baseline takes {row['baseline']:.1f} s, and its error is {error}."
    return f"{table('Situation | Seconds | In baselines', body)}\n\n{baseline}"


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
