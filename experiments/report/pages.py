"""Fills each `<!-- name -->` ... `<!-- end -->` of a page with the text of the function `name`."""

import re
from pathlib import Path

from experiments.report import (
    accuracy,
    classes,
    contracts,
    control,
    drivers,
    models,
    paper,
    race,
    risk,
    scripts,
    speed,
)
from experiments.report.cells import NotMeasured, consulted, provenance

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_MODULES = {
    "accuracy": accuracy,
    "classes": classes,
    "contracts": contracts,
    "control": control,
    "drivers": drivers,
    "models": models,
    "paper": paper,
    "race": race,
    "risk": risk,
    "scripts": scripts,
    "speed": speed,
}


def filled(text: str) -> str:
    def block(match: re.Match[str]) -> str:
        consulted.clear()
        try:
            body = getattr(_MODULES[match[1]], match[2])()
            if "|---" in body:
                body += provenance(body, consulted)
        except NotMeasured:
            body = "Not measured yet."
        return f"<!-- {match[1]}.{match[2]} -->\n{body}\n<!-- end -->"

    return re.sub(r"<!-- (\w+)\.(\w+) -->.*?<!-- end -->", block, text, flags=re.S)


def update() -> None:
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
