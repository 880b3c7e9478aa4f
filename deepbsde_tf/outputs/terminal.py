"""Progress and messages on standard error."""

import contextlib
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.progress import Progress as Bar

from deepbsde_tf.engine.run import Progress, no_progress
from deepbsde_tf.outputs.report import printable

_ACTIVITIES = {"pilot": "planning the sample", "price": "pricing", "greeks": "Greeks"}


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    """A bar that is drawn on a terminal only, and leaves nothing behind."""
    if not (wanted and sys.stderr.isatty()):
        yield no_progress
        return
    with Bar(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)

        def update(activity: str, done: int, total: int) -> None:
            if done <= bar.tasks[0].completed:
                bar.reset(task)
            label = _ACTIVITIES.get(activity, activity)
            bar.update(task, description=label, completed=done, total=total)

        yield update
