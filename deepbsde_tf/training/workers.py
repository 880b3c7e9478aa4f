"""The multi-worker strategy that `TF_CONFIG` describes."""

import json
import os

from deepbsde_tf.core.backend import Strategy, tf
from deepbsde_tf.core.errors import InputError

_PATIENCE = 120.0  # seconds that a worker waits for the others at any one exchange
_EXAMPLE = (
    '{"cluster": {"worker": ["host1:port", "host2:port"]}, "task": {"type": "worker", "index": 0}}'
)


def strategy_from_environment() -> Strategy:
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        config["cluster"][config["task"]["type"]][config["task"]["index"]].rindex(":")
    except (KeyError, IndexError, TypeError, ValueError, AttributeError):
        raise InputError(f"distributed: needs TF_CONFIG of the form {_EXAMPLE}") from None
    options = tf.distribute.experimental.CommunicationOptions(timeout_seconds=_PATIENCE)
    return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
