"""A sequence of Keras models as a `tf.Module`. Importing this loads TensorFlow."""

from collections.abc import Callable, Iterator

from deepbsde_tf.core.backend import Model, tf


class DatedModels(tf.Module):
    """One Keras model for each t_i, with a length and an index.

    Args:
        count: The number of models.
        make: Returns the model of a date. It is called once, when that model is first asked for.
    """

    def __init__(self, count: int, make: Callable[[int], Model]) -> None:
        super().__init__()
        made: dict[int, Model] = {}
        # The models stay behind a function, as tf.Module would wrap and search them.
        self._count, self._make, self._made = count, make, lambda: made

    def model_at(self, date: int) -> Model:
        """Return the model of t_date."""
        if date not in self._made():
            self._made()[date] = self._make(date)
        return self._made()[date]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int | slice) -> Model:
        dates = range(self._count)[index]
        return self.model_at(dates) if isinstance(dates, int) else list(map(self.model_at, dates))

    def __iter__(self) -> Iterator[Model]:
        return map(self.model_at, range(self._count))
