"""What a file asks for."""

from dataclasses import dataclass, field
from typing import Any

from deepbsde_tf.core.problem import Problem
from deepbsde_tf.training.settings import Settings


@dataclass
class Job:
    """A file as understood."""

    problem: Problem
    settings: Settings
    notes: list[str] = field(default_factory=list)
    verbose: bool = True
    comment: Any = None  # the file's own `_comment`
