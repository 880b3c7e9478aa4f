"""Tables of scripted trades."""

from experiments.report.cells import estimate, rows, table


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
    a, b = (row["script_seconds"] / row["note_seconds"] for row in rows("scripts_restated"))
    return f"Written as scripts, A and B take {a:.2f} and {b:.2f} times as long."
