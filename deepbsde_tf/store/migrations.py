"""Saved runs of earlier formats, brought to today's by arithmetic that changes no answer."""

import numpy as np

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.store.formats import Weights
from deepbsde_tf.training.plan import Route


def migrate(stored: Plain, weights: Weights, problem: Problem) -> tuple[Plain, Weights]:
    """Format 2 needs no change: it lacks the optional array `pooled`, and `coarser` is ignored."""
    if stored["format"] == 1:
        stored, weights = stored | {"probes": {}}, _weights_of_format_2(weights)
    if stored["format"] <= 6:
        stored = stored | {"plan": _with_route(stored["plan"], problem)}
    if stored["format"] <= 11 and stored["plan"]["method"] in ("backward", "forward"):
        stored, weights = _with_keras_subnetworks(stored, weights)
    return stored, weights


def _with_keras_subnetworks(stored: Plain, weights: Weights) -> tuple[Plain, Weights]:
    """Guided networks became a method, and the paper's stacked tensors became Keras models."""
    network = stored["plan"].get("network", "paper")
    if weights:
        weights = weights | {"offsets": np.outer(stored["times"][1:], 0 * weights["spread"])}
    if network == "guided":
        settings = {k: v for k, v in stored["settings"].items() if k != "network"}
        named = {"method": "guided"}
        parts = {part: stored[part] | named for part in ("plan", "result")}
        return stored | parts | {"settings": settings | named}, weights
    if network != "paper" or not weights:
        return stored, weights
    weights = dict(weights)
    layers = [*(f"hidden{k}" for k in range(len(stored["plan"]["hidden"]))), "output"]
    for place, layer in enumerate(layers):
        weights[f"own.0.{2 * place}"] = weights.pop(f"{layer}.kernel")
        weights[f"own.0.{2 * place + 1}"] = weights.pop(f"{layer}.bias")[:, 0]
    return stored, weights


def _with_route(plan: Plain, problem: Problem) -> Plain:
    """Two flags stood for the route. Weights serve the kernel's paths as they do `Walk`'s."""
    route, fits = Route.WALK, getattr(problem, "fits_kernel", False)
    if plan.get("untrained"):
        route = Route.GRID if plan["method"] == "finite-differences" else Route.SOBOL
    elif fits and plan["method"] in ("bracket", "lsm"):
        route = Route.KERNEL
    return {k: v for k, v in plan.items() if k not in ("padded", "untrained")} | {"route": route}


def _weights_of_format_2(weights: Weights) -> Weights:
    """Format 1 had a layer for each head, no bound on inputs, and fewer scales and inputs."""
    if not weights:
        return weights
    weights = dict(weights)
    weights["input.bound"] = np.full_like(weights["input.mean"][..., :1], 1e30)
    for part in ("kernel", "bias"):
        names = [f"{head}.{part}" for head in ("value", "holdings", "amplitudes", "shifts", "z")]
        heads = [weights.pop(name) for name in names if name in weights]
        if heads:
            weights[f"output.{part}"] = np.concatenate(heads, axis=2)
    if "scales" in weights:
        # No cash flows, no damping, and a last input that is finite and has no weight.
        scales = np.pad(weights["scales"], [(0, 0), (0, 3)])
        scales[:, -1] = 1
        weights["scales"] = scales
        weights["hidden0.kernel"] = np.pad(weights["hidden0.kernel"], [(0, 0), (0, 1), (0, 0)])
        for name in ("input.mean", "input.gain"):
            weights[name] = np.pad(weights[name], [(0, 0), (0, 0), (0, 1)])
    return weights
