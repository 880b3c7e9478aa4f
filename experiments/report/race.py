"""Tables of the race on notes, and of books."""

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
        [k, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}"]
        for k, (theirs, ours) in heats.items()
    ]
    return table("Work | ORE, seconds | Ours | In ORE's times", body) + (
        f"\n\nOn A, ORE gives {a['command_their_price']:.3f} ± {a['their_error']:.3f} and we "
        f"{a['command_price']:.3f} ± {a['command_std_error']:.3f}; the worst of our six Greeks is "
        f"{a['greeks_miss']:.1%} off.\nOn B, ORE gives {b['their_price']:.3f} ± "
        f"{b['their_error']:.3f} with no bound, and we the interval {interval(b, 3)}."
    )


def summary() -> str:
    a, b = one("race_autocall"), one("race_callable")
    return (
        f"An autocall on three shares takes {a['greeks_ours']:.1f} s as a command, with deltas and "
        f"vegas; ORE takes {a['greeks_theirs']:.1f} s.\nA callable note on five takes "
        f"{b['ours']:.0f} s for both bounds; ORE takes {b['theirs']:.0f} s for an estimate."
    )


def note() -> str:
    row = one("race_note")
    body = [
        [
            label,
            f"{row[f'{key}_seconds']:.0f}",
            f"{row[f'{key}_width']:.3%}",
            f"{row[f'{key}_delta_error']:.1%}",
        ]
        for key, label in {"fresh": "With Greeks", "next_day": "The next day, with Greeks"}.items()
    ]
    return table("Command | Seconds | Width | Largest error of delta", body)


def book() -> str:
    row = one("book_days")
    body = [
        [
            label,
            f"{row[f'{key}_seconds']:.0f}",
            f"{row[f'{key}_gigabytes']:.1f}",
            f"{row[f'{key}_widest']:.3%}",
        ]
        for key, label in {"first": "From an empty cache", "next": "The next day"}.items()
    ]
    return table("The example's 50 notes | Seconds | Peak GB | Widest interval", body)
