"""Tables of scripted trades."""

from experiments.report.cells import estimate, holds, interval, rows, table


def exact() -> str:
    body = [
        [r["case"], r["exact"], interval(r), "yes" if holds(r) else "no", f"{r['seconds']:.1f}"]
        for r in rows("scripts_exact")
    ]
    return table("Trade | Exact | 95% interval | Holds | Seconds", body)


def examples() -> str:
    body = [
        [
            row["name"].replace("_", " "),
            estimate(row),
            *(
                f"{row[k]:.4f} ± {row[f'{k}_error']:.4f}" if row[k] else ""
                for k in ("plain", "ore")
            ),
        ]
        for row in rows("scripts_examples")
    ]
    return table("Example | Price | Plain NumPy simulation | ORE", body)


def restated() -> str:
    body = [
        [
            row["note"],
            *(f"[{row[f'{k}_low']:.3f}, {row[f'{k}_high']:.3f}]" for k in ("note", "script")),
            f"{row['script_seconds'] / row['note_seconds']:.2f}",
        ]
        for row in rows("scripts_restated")
    ]
    return table("Note | As a note | As a script | The script's time, in the note's", body)
