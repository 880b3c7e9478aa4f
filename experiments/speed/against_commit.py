"""The callable example and the example book, by this source and by an earlier commit's.

    python -m experiments.speed.against_commit COMMIT

It prints each figure of both, and their ratio. Run it on an idle machine.
"""

import sys
import tempfile
from pathlib import Path

from experiments.race.__main__ import on_note
from experiments.speed import book, commands

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        earlier = commands.checked_out(sys.argv[1], Path(folder, "earlier"))
        for benchmark in (on_note, book.two_days):
            now, before = (benchmark(False, source) for source in (commands.ROOT, earlier))
            for name, figure in now.items():
                print(
                    f"{name:24}{figure:12.5g}{before[name]:12.5g}{figure / before[name]:8.2f}",
                    flush=True,
                )
