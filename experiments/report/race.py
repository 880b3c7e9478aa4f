"""Tables of the race on notes, and of books."""

from experiments.harness import Row
from experiments.report.cells import interval, one, table


def ore() -> str:
    a, b = one("race_autocall"), one("race_callable")
    heats = {
        "A, as a command": (a["command_theirs"], a["command_ours"]),
        "A, in a live process": (a["live_theirs"], a["live_ours"]),
        "A with deltas and vegas, as a command": (a["greeks_theirs"], a["greeks_ours"]),
        "B, as a command": (b["theirs"], b["ours"]),
    }
    body = [
        [k, f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.1f}"]
        for k, (theirs, ours) in heats.items()
    ]
    return table("Work | ORE, seconds | Ours | In ORE's times", body) + (
        f"\n\nOn A, ORE gives {a['command_their_price']:.3f} ± {a['their_error']:.3f} and we "
        f"{a['command_price']:.3f} ± {a['command_std_error']:.3f}; the worst of our six Greeks is "
        f"{a['greeks_miss']:.1%} off.\nOn B, ORE gives {b['their_price']:.3f} ± "
        f"{b['their_error']:.3f} with no bound, and we the interval {interval(b, 3)}."
    )


def release() -> str:
    row = one("race_release")
    labels = {
        "release": "Version 0.2.0, with Greeks",
        "fresh": "Today, with Greeks",
        "next_day": "The next day, without Greeks",
        "scenarios": "15 scenarios",
    }
    body = [
        [
            label,
            f"{row[f'{key}_seconds']:.0f}",
            f"{row[f'{key}_seconds'] / row['release_seconds']:.2f}",
            f"{row[f'{key}_width']:.3%}",
            f"{row[f'{key}_delta_error']:.1%}" if f"{key}_delta_error" in row else "",
        ]
        for key, label in labels.items()
        if f"{key}_seconds" in row
    ]
    return table("Command | Seconds | Share | Width | Largest error of delta", body)


def schedules() -> str:
    shapes = one("race_schedules")["shapes"]
    return f"Twenty notes with unlike dates and clauses, on 1 to 4 assets, take {shapes} shapes."


def book() -> str:
    days = one("book_days")
    runs = {"The example, from an empty cache": (days, "first"), "Its next day": (days, "next")}
    return _books(runs)


def book_growth() -> str:
    row = one("book_growth")
    return _books(
        {"Autocalls, with a warm cache": (row, "few"), "Ten times as many": (row, "many")}
    )


def _books(runs: dict[str, tuple[Row, str]]) -> str:
    body = [
        [
            label,
            r[f"{k}_trades"],
            f"{r[f'{k}_seconds']:.0f}",
            f"{r[f'{k}_gigabytes']:.1f}",
            f"{r[f'{k}_widest']:.3%}",
        ]
        for label, (r, k) in runs.items()
    ]
    return table("Book | Trades | Seconds | Peak GB | Widest interval", body)
