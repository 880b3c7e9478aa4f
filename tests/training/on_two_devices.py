"""Run by a test: each kind of problem under a strategy of one process, on two logical CPUs."""

import json

import tensorflow as tf

import deepbsde_tf as bsde
from deepbsde_tf import reference
from experiments.nonlinear.control_problems import Merton
from experiments.nonlinear.equations import Linear
from tests.helpers import market


def main():
    (processor,) = tf.config.list_physical_devices("CPU")
    halves = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(processor, halves)
    devices, small = ["CPU:0", "CPU:1"], {"iterations": 40, "paths": 2048, "batch_size": 64}
    trade = market(assets=2), bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
    option = small | {"method": "forward", "steps": 4, "greeks": "none"}

    def report(solution, exact):
        print(json.dumps([solution.price, solution.std_error, exact]))

    mirrored = tf.distribute.MirroredStrategy(devices)
    report(bsde.price(*trade, strategy=mirrored, **option), reference.euler_geometric(*trade, 4))
    central = tf.distribute.experimental.CentralStorageStrategy(devices)
    report(bsde.solve(Merton((0, 2)), strategy=central, steps=4, **small), Merton((0, 2)).cost)
    alone = tf.distribute.OneDeviceStrategy(devices[1])
    report(bsde.solve(Linear(), strategy=alone, steps=8, **small), 5.795705)
    again = tf.distribute.MirroredStrategy(devices)
    report(bsde.price(*trade, strategy=again, **option), reference.euler_geometric(*trade, 4))


if __name__ == "__main__":
    main()
