"""Which runs a study makes."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from deepbsde_tf.core.backend import keras
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_STUDY_GRIDS, MAX_STUDY_METHODS, MAX_STUDY_SEEDS
from deepbsde_tf.core.parameters import Keys, Listed, Parameters, Whole
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.solvers.registry import METHODS, make_plan
from deepbsde_tf.training.optimizers import unused_copy
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.settings import Settings


class Design(Parameters):
    seeds: Annotated[tuple[Whole, ...], Field(min_length=1, max_length=MAX_STUDY_SEEDS), Listed]
    steps: Annotated[tuple[Any, ...], Field(min_length=1, max_length=MAX_STUDY_GRIDS), Listed]


class Cell(NamedTuple):
    """One method on one grid, with the plan of each seed. `label` is "" if there is one method."""

    label: str
    plans: list[Plan]

    @property
    def method(self) -> str:
        """What tables call it."""
        stated = self.plans[0].settings.method
        return self.label or getattr(stated, "__name__", self.plans[0].method)

    @property
    def steps(self) -> int | None:
        return self.plans[0].steps if METHODS[self.plans[0].method].has_grid else None

    def folder(self, out: Path, plan: Plan) -> Path:
        """Return where one of its runs is saved."""
        stated = plan.settings.steps
        grid = "default" if stated is None else _file_name(str(stated))
        return out / _file_name(self.method) / f"steps-{grid}" / f"seed-{plan.settings.seed}"


def _file_name(text: str) -> str:
    """Return the text if every file system keeps it apart from others, and else add a digest."""
    safe = re.sub(r"[^a-z0-9-]+", "_", text.lower())[:40]
    return text if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def designed(problem: Problem, methods: Any, seeds: Any, steps: Any, settings: Keys) -> list[Cell]:
    """Plan every run, so that one which is refused is refused before any starts."""
    if isinstance(seeds, int) and not 0 < seeds <= MAX_STUDY_SEEDS:
        raise InputError(f"seeds: must be 1 to {MAX_STUDY_SEEDS} (got {seeds})")
    design = Design(
        seeds=tuple(range(seeds)) if isinstance(seeds, int) else seeds,
        steps=(None,) if steps is None else steps,
    )
    for name, values in design:
        if len({repr(each) for each in values}) < len(values):
            raise InputError(f"{name}: has one entry twice; leave one out")
    cells = []
    for label, own in _labelled(methods, settings).items():
        stated = settings | own
        if "seed" in stated:
            raise InputError("seed: a study takes seeds, as a number of them or a list")
        with within(f"{label:.60}: " if label else ""):
            for grid in [stated.pop("steps")] if "steps" in stated else design.steps:
                each = [Settings(**stated, steps=grid, seed=seed) for seed in design.seeds]
                cells.append(Cell(label, [make_plan(problem, one) for one in each]))
                if cells[-1].steps is None:  # Without a grid, one run serves all of them.
                    free = [make_plan(problem, one.replace(steps=None)) for one in each]
                    cells[-1] = Cell(label, free)
                    break
    return cells


def _labelled(methods: Any, settings: Keys) -> dict[str, Keys]:
    """Return the settings of each label, from a list of methods or a dictionary."""
    if methods is None:
        return {"": {}}
    listed = [methods] if isinstance(methods, str | type) else methods
    if not isinstance(listed, Mapping | list | tuple) or not 0 < len(listed) <= MAX_STUDY_METHODS:
        raise InputError(
            f"methods: must be a list of 1 to {MAX_STUDY_METHODS} names or schemes, or a "
            "dictionary from labels to settings"
        )
    if isinstance(listed, Mapping):
        pairs = [(str(label), each) for label, each in listed.items()]
    elif settings.get("method") is not None:
        raise InputError("method: leave this out, and add it to `methods`")
    else:
        pairs = [(getattr(each, "__name__", str(each)), each) for each in listed]
    found = {k: dict(each) if isinstance(each, Mapping) else {"method": each} for k, each in pairs}
    if len(found) < len(pairs) or "" in found:
        raise InputError("methods: each needs a name of its own; give labels in a dictionary")
    return found


def afresh(settings: Settings) -> Settings:
    """Copy a shared model and an optimizer, so that no run goes on from where another ended."""
    if (optimizer := settings.optimizer) is not None:
        settings = settings.replace(optimizer=unused_copy(optimizer))
    if not isinstance(settings.network, str | None) and isinstance(settings.network, keras.Model):
        from deepbsde_tf.training.subnetworks import seeded  # loads TensorFlow

        with seeded(settings.seed):
            return settings.replace(network=keras.models.clone_model(settings.network))
    return settings
