"""Run by a test: query exported models in a process that cannot import the package."""

import json
import sys
from pathlib import Path

import numpy as np


def check(answers, expected):
    assert set(answers) == set(expected)
    for name, values in expected.items():
        found = np.asarray(answers[name], float)
        np.testing.assert_allclose(found, np.array(values, float), rtol=1e-4, atol=1e-4)


def main():
    sys.modules["deepbsde_tf"] = None
    import tensorflow as tf

    for folder, request in json.loads(Path("requests.json").read_text()).items():
        inputs = {name: np.array(request[name], "float32") for name in ("time", "state")}
        model = tf.saved_model.load(folder)
        serve = model.signatures["serving_default"]
        check(serve(**inputs), request["expected"])

        times = model.signatures["grid"]()["times"].numpy()
        asked = np.array([times[1], 0.5 * (times[1] + times[2]), times[-1] + 1], "float32")
        answers = serve(time=asked, state=np.tile(inputs["state"][:1], (3, 1)))
        assert np.isnan(answers["z"][2]).all()
        assert serve(time=asked[:1], state=np.tile(inputs["state"][:1], (3, 1)))["z"].shape[0] == 3
        if "exercise" in answers:
            assert answers["exercise"].numpy().tolist() == [True, False, False]
        else:
            np.testing.assert_allclose(answers["z"][0], answers["z"][1], rtol=1e-5)

        with tf.Graph().as_default(), tf.compat.v1.Session() as session:
            graph = tf.compat.v1.saved_model.load(session, ["serve"], folder)
            signature = graph.signature_def["serving_default"]
            feed = {signature.inputs[name].name: value for name, value in inputs.items()}
            fetch = {name: output.name for name, output in signature.outputs.items()}
            check(session.run(fetch, feed), request["expected"])
            grid = graph.signature_def[
                "grid"
            ]  # A server's REST interface needs it to have an input.
            served = session.run(grid.outputs["times"].name, {grid.inputs["time"].name: [0.0]})
            assert served.tolist() == times.tolist()


if __name__ == "__main__":
    main()
