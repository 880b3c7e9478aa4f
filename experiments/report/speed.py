"""Tables of speed, beside the peers."""

from experiments.harness import Row
from experiments.report.cells import estimate, off, one, rows, seconds, setting, table, width


def machine() -> str:
    return setting("speed_step")


def main_job() -> str:
    row, least = (
        one("speed_command", trade="geometric", flags=flags) for flags in (None, "--time-limit 1")
    )
    return (
        f"The 20-asset Bermudan put takes {seconds(row)} s and {row['peak_gb']:.1f} GB as a whole "
        f"process, for an interval {width(row):.3%} wide, with Greeks.\n"
        f"With `--time-limit 1` it takes {seconds(least)} s: that is the cost of loading "
        "TensorFlow, compiling and a smallest sample."
    )


def max_call() -> str:
    body, verdicts = [], []
    for d in (5, 10):
        best = one("max_call", d=d, volatility="20%")["price"]
        runs = {f"`{row['flags']}`": row for row in rows("speed_command", trade="max-call", d=d)}
        for row in rows("speed_quantlib", d=d):
            paths = f"{row['calibration']:,} + {row['samples']:,} antithetic pairs"
            runs[f"QuantLib, order {row['order']}, {paths}"] = row
        body += [[d, k, estimate(r, 3), off(r["price"], best), seconds(r)] for k, r in runs.items()]
        closest = min(rows("speed_quantlib", d=d), key=lambda row: abs(row["price"] - best))
        ratio = closest["seconds"] / runs["`--tolerance 0.001`"]["seconds"]
        verdicts.append(f"{ratio:.1f} times as long at d = {d}")
    verdict = f"Against `--tolerance 0.001`, QuantLib's closest run takes {' and '.join(verdicts)}."
    return f"{table('d | Pricer | Price | Error | Seconds', body)}\n\n{verdict}"


def basket() -> str:
    names = {
        "bracket": "`bracket`",
        "numpy": "NumPy Monte Carlo",
        "sobol": "NumPy with Sobol points",
    }
    body = [[names[row["pricer"]], f"{row['seconds']:.1f}"] for row in rows("speed_basket")]
    return table("Pricer | Seconds", body)


def steps() -> str:
    def cells(row: Row) -> list[object]:
        share = f"{row['gflops'] / row['product_gflops']:.0%}" if row["gflops"] else ""
        times = [row["setup"], 1e3 * row["step"], 1e6 * row["step"] / row["batch_size"]]
        return [
            row["layout"],
            row["d"],
            row["n"],
            row["batch_size"],
            *(f"{t:.1f}" for t in times),
            share,
        ]

    header = (
        "Layout | d | n | Batch | Set-up, s | Step, ms | Per path, µs | Of a large product's rate"
    )
    return table(header, map(cells, rows("speed_step")))


def book() -> str:
    body = []
    for row in rows("speed_book"):
        widths = (f"{row[key]:.3%}" for key in ("mean_width", "worst_width"))
        body.append([row["calls"], seconds(row), *widths, f"{row['peak_gb']:.2f}"])
    return table("Calls | Seconds | Mean width | Worst width | Peak GB", body)


def scaling() -> str:
    body = [
        [row["d"], row["dates"], f"{row['paths']:,}", seconds(row), f"{row['peak_gb']:.2f}"]
        for row in rows("speed_scaling")
    ]
    return table("Assets | Dates | Paths | Seconds | Peak GB", body)


def workers() -> str:
    body = []
    for layout, d, n, size in (("bracket", 20, 10, 512), ("backward", 20, 200, 4096)):
        row = one("speed_step", layout=layout, d=d, n=n, batch_size=size)
        bits = 32 * row["weights"]
        counts = [max(row["step"] / (2 * bits / rate + 1e-3), 1) for rate in (1e9, 1e10)]
        sizes = [f"{bits / 8e6:.2f}", f"{1e3 * row['step']:.0f}"]
        body.append([f"`{layout}`, n = {n}, batch {size}", *sizes, *(f"{c:.0f}" for c in counts)])
    return table("Run, d = 20 | Gradient, MB | Step, ms | Workers at 1 Gbit/s | At 10 Gbit/s", body)
