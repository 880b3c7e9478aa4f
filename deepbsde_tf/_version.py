import functools
import hashlib
from pathlib import Path

__version__ = "0.5.0"


@functools.cache
def source_digest() -> str:
    """Of the package's code. The version alone would miss an edit to the source."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:32]
