"""Results as pandas frames, and as dictionaries with attributes."""

from typing import Any

from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.parameters import Plain

_pandas = lazy("pandas")


def frame(data: Any, index: Any = None) -> Any:
    return _pandas.DataFrame(data, index=index)


class Fields(Plain):
    """A dictionary whose keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]
