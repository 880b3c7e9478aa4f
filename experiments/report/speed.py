"""Tables of speed, beside the peers."""

from experiments.harness import Row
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


def summary() -> str:
    row = one("speed_headline")
    return (
        f"A Bermudan max-call on five assets, to an interval of 0.1% with Greeks, takes "
        f"{row['live']:.0f} s in a live process,\n{row['cached']:.0f} s as a command, and "
        f"{row['first']:.0f} s the first time ([speed](docs/speed.md))."
    )


def memory() -> str:
    row = one("speed_memory")
    return (
        f"A process holds {row['after_5']:.2f} GB after 5 max-calls with other numbers each, and "
        f"{row['after_50']:.2f} GB after 50."
    )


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
    row, body = one("speed_revalue"), []
    for key, name in {"spot": "Spots up by 10%", "volatility": "Volatility up by 5 points"}.items():
        quick, fresh = row[f"{key}_seconds"], row[f"{key}_fresh"]
        body.append(
            [
                name,
                f"{row[f'{key}_width']:.3%}",
                f"{quick:.1f}",
                f"{fresh:.1f}",
                f"{fresh / quick:.1f}",
            ]
        )
    return table("Move | Width | Seconds | Fresh price, seconds | Times faster", body)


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


def scaling() -> str:
    body = [
        [row["d"], row["dates"], f"{row['paths']:,}", seconds(row), f"{row['peak_gb']:.2f}"]
        for row in rows("speed_scaling")
    ]
    return table("Assets | Dates | Paths | Seconds | Peak GB", body)


def daily() -> str:
    peak = one("speed_daily")["peak_gb"]
    return f"A five-year note on ten assets with a daily barrier peaks at {peak:.1f} GB."


def workers() -> str:
    body = []
    for layout, d, n, size in (("bracket", 20, 10, 512), ("backward", 20, 200, 4096)):
        row = one("speed_step", layout=layout, d=d, n=n, batch_size=size)
        bits = 32 * row["weights"]
        counts = [max(row["step"] / (2 * bits / rate + 1e-3), 1) for rate in (1e9, 1e10)]
        sizes = [f"{bits / 8e6:.2f}", f"{1e3 * row['step']:.0f}"]
        body.append([f"`{layout}`, n = {n}, batch {size}", *sizes, *(f"{c:.0f}" for c in counts)])
    return table("Run, d = 20 | Gradient, MB | Step, ms | Workers at 1 Gbit/s | At 10 Gbit/s", body)
