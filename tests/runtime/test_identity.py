"""A function is known by what it computes, however it was made."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etcphd
from etcphd.runtime.identity import LOWERED, identify, pinned


def chance(position, velocity, near):
    return near / (1 + jnp.sum(position**2))


def captures_a_dict(near):
    settings = {"near": near}
    return lambda position, velocity: chance(position, velocity, settings["near"])


def captures_a_long_table(near):
    table = np.ones(5000)
    table[2500] = near
    return lambda position, velocity: jnp.asarray(table)[position[0].astype(int)]


def holds_a_number(near):
    class Chance:
        def __call__(self, position, velocity):
            return chance(position, velocity, near)

    return Chance()


def network(near):
    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, position, velocity):
            return self.layers(position)

    def activation(x):
        return near * x

    return Network(eqx.nn.MLP(2, "scalar", 2, 1, activation, key=jax.random.key(0)))


MAKERS = {
    "partial": lambda near: functools.partial(chance, near=near),
    "pytree": lambda near: jax.tree_util.Partial(chance, near=near),
    "jitted": lambda near: jax.jit(captures_a_dict(near)),
    "filter_jit": lambda near: eqx.filter_jit(captures_a_dict(near)),
    "dict": captures_a_dict,
    "table": captures_a_long_table,
    "object": holds_a_number,
    "network": network,
}


@jax.jit
def use(sensor):
    point = jnp.ones(2)
    return sensor.detection_probability(point, point), sensor.measure(point, point)


def identity(function, kind=etcphd.CartesianSensor):
    return identify(use, kind(detection_probability=function))


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_function_counts_by_its_program(make):
    first = identity(make(0.5))
    assert list(first) == ["detection_probability" + LOWERED]
    assert first == identity(make(0.5)) != identity(make(0.6))


def test_names_do_not_count():
    def renamed(here, speed):
        return chance(here, speed, 0.5)

    assert identity(renamed) == identity(MAKERS["partial"](0.5))
    assert identity(jax.jit(renamed)) == identity(MAKERS["jitted"](0.5))


def test_the_methods_of_a_users_class_count_apart_from_the_functions_that_it_holds():
    def sensor(bias):
        class Biased(etcphd.CartesianSensor):
            def measure(self, position, velocity):
                return position + bias

        return Biased

    first, second = (identity(captures_a_dict(0.5), sensor(bias)) for bias in (1.0, 2.0))
    assert [first[key] == second[key] for key in first] == [False, True]


def test_a_property_counts():
    def sensor(wrapped):
        class Wrapping(etcphd.CartesianSensor):
            @property
            def angles(self):
                return wrapped

        return identify(lambda sensor: sensor.angles, Wrapping())

    assert sensor((0,)) == sensor((0,)) != sensor((1,))


def test_built_in_parts_are_not_traced():
    assert (
        identify(None, etcphd.CartesianSensor(detection_probability=etcphd.RangeFalloff(1, 9)))
        == {}
    )


def test_a_pinned_tree_is_traced_again_only_when_its_function_changes():
    settings, traces = {"near": 0.5}, []
    sensor = etcphd.CartesianSensor(detection_probability=lambda *state: settings["near"])

    @jax.jit
    def program(sensor):
        traces.append(1)
        return use(sensor)[0]

    found = []
    for settings["near"] in (0.5, 0.5, 0.25):
        found.append(program(pinned(sensor, identify(use, sensor))))
    assert found == [0.5, 0.5, 0.25] and len(traces) == 2
