"""Whether an estimate of Y_0 is good, is rough, or is no price at all."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.training.settings import Settings

_USELESS, _NOTICEABLE = 0.1, 0.005  # An error above both, of Y_0 and of the spread of Y.
_RUNAWAY = 10.0  # Times the size of the problem's values.


def is_limited(settings: Settings) -> bool:
    """Tell whether the user has set the work, and so wants its number however rough it is."""
    stated = settings.steps or settings.paths or settings.time_limit or settings.without
    return bool(stated) or settings.iterations is not None


def judge_y0(
    y0: Array, error: Array, spread: Array, settings: Settings, advice: str, unsettled: float = 0.01
) -> list[str]:
    """Return a warning if the error is above the `unsettled` share of Y_0 and of Y's `spread`.

    An estimate that says little even of its own size is no price, unless the work was limited.
    Each array is [value].
    """
    if not np.isfinite(error).all():
        raise RunError(f"the error of Y_0 is not finite, so there is no price. {advice}")
    useless = (error > _USELESS * np.abs(y0)) & (error > _NOTICEABLE * spread)
    doubtful = useless | (error > unsettled * np.maximum(np.abs(y0), spread))
    if not doubtful.any():
        return []
    worst = np.flatnonzero(useless if useless.any() else doubtful)[0]
    name = "Y_0" if len(y0) == 1 else f"Component {worst + 1} of Y_0"
    cause = f"{name} has not converged: its error is {error[worst]:.2g}"
    if error[worst] < abs(y0[worst]):
        cause += f", or {error[worst] / abs(y0[worst]):.1%} of the estimate"
    if useless.any() and not is_limited(settings):
        raise RunError(f"{cause}, so there is no price. {advice}")
    return [f"{cause}. {advice}."]


def refuse_divergence(scatter: Array, size: Array) -> None:
    """Fail if estimates of Y_0 `scatter` far beyond the `size` of the problem's own values."""
    if np.any(scatter > _RUNAWAY * size):
        worst = int(np.argmax(scatter / size))
        raise RunError(
            f"the run diverged: its estimates of Y_0 scatter by {scatter[worst]:.2g}, where the "
            f"problem's values have a size of {size[worst]:.2g}. Use more steps, or a lower "
            "learning_rate"
        )
