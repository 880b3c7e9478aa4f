import functools
import hashlib
from pathlib import Path

__version__ = "0.6.0"


@functools.cache
def source_digest() -> str:
    """Of the package's code. The version alone would miss an edit to the source."""
    files = sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix)
    # Reading as text gives one digest whichever line ends a checkout has.
    sources = (file.read_text(encoding="utf-8").encode() for file in files)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:32]
