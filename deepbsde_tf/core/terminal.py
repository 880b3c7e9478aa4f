"""Progress and messages: on standard error, or in a notebook's cell."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import Progress as Bar

_ACTIVITIES = {"pilot": "planning the sample", "price": "pricing", "greeks": "Greeks"}
_ACTIVITIES |= {"step_bias": "discretisation bias"}
_REFRESH = 0.25  # seconds


Progress = Callable[[str, int, int], None]  # It takes an activity, what is done, and the total.


def no_progress(activity: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def tell(kind: str, message: object) -> None:
    if sys.stderr is not None:
        print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def progress_bar(wanted: bool) -> contextlib.AbstractContextManager[Progress]:
    """A bar that is drawn only where a person watches, and leaves nothing behind."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if wanted and hasattr(shell, "kernel"):
        return _in_notebook(sys.modules["IPython.display"])
    if wanted and getattr(sys.stderr, "isatty", bool)():
        return _in_terminal()
    return contextlib.nullcontext(no_progress)


@contextlib.contextmanager
def _in_terminal() -> Iterator[Progress]:
    options: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
    with Bar(
        console=Console(stderr=True), transient=True, refresh_per_second=1 / _REFRESH, **options
    ) as bar:
        task = bar.add_task("starting", total=None)

        def update(activity: str, done: int, total: int) -> None:
            if done <= bar.tasks[0].completed:
                bar.reset(task)
            label = _ACTIVITIES.get(activity, activity)
            bar.update(task, description=label, completed=done, total=total)

        yield update


@contextlib.contextmanager
def _in_notebook(display: Any) -> Iterator[Progress]:
    def content(text: str, attributes: str) -> dict[str, str]:
        return {
            "text/html": f"<progress {attributes}></progress> {html.escape(text)}",
            "text/plain": text,
        }

    handle, due = display.display(content("starting", ""), raw=True, display_id=True), 0.0

    def update(activity: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            label, due = _ACTIVITIES.get(activity, activity), time.monotonic() + _REFRESH
            handle.update(content(label, f'value="{done}" max="{total}"'), raw=True)

    try:
        yield update
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
