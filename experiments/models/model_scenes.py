"""For each model, a scene in which it matters and the simpler model to set beside it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import etcphd
from etcphd import ScriptedObject

REGION = etcphd.Region([-100, -100], [100, 100])
BASE = etcphd.Tracker(
    objects=etcphd.GGIW(extent=1.0, rate=5.0, rate_weight=50.0),
    birth=etcphd.Birth(0.03, REGION, velocity_spread=4.0, initial=2.0),
    clutter=etcphd.Clutter(5.0, REGION),
    sensor=etcphd.CartesianSensor(0.5),
    motion=etcphd.ConstantVelocity(0.2),
    capacity=etcphd.Capacity(12, 24, 16),
)
# A GGIW learns a steady noise as part of its extent, so noise models are compared on points.
POINTS = dataclasses.replace(BASE, objects=etcphd.Gaussian())
PAIR = (ScriptedObject([-60, 50], [3, 0]), ScriptedObject([70, -60], [0, 3]))


@dataclasses.dataclass
class Contest:
    """`rivals` see the scene's scans after `convert`; the best of them is reported."""

    scene: etcphd.Scene
    rival_name: str
    rivals: list[etcphd.Tracker]
    convert: Callable = lambda recording: recording


def changed(tracker=BASE, **parts):
    return dataclasses.replace(tracker, **parts)


def scene(model, objects=PAIR, **options):
    return etcphd.Scene(model, options.pop("scans", 40), objects=objects, **options)


def with_points(function):
    return lambda recording: dataclasses.replace(recording, points=function(recording.points))


def against_constant_velocity(motion, objects):
    rivals = [changed(motion=etcphd.ConstantVelocity(noise)) for noise in (0.3, 0.6, 1.2, 2.4)]
    return Contest(scene(changed(motion=motion), objects), "constant velocity", rivals)


def constant_acceleration():
    objects = [ScriptedObject([-60, y], [8, 0], extra=[-0.4, 0.05]) for y in (-60, 20)]
    return against_constant_velocity(etcphd.ConstantAcceleration(0.02, 0.5), objects)


def coordinated_turn():
    objects = [ScriptedObject([x, 0], [0, 6], extra=[0.2], extent=[0.3, 3]) for x in (-20, 80)]
    return against_constant_velocity(etcphd.CoordinatedTurn(0.1, 0.005), objects)


def function_motion():
    def spring(state, elapsed, rate=0.15):
        position, velocity, angle = state[:2], state[2:], rate * elapsed
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.concatenate(
            [cos * position + sin * velocity / rate, cos * velocity - sin * rate * position]
        )

    objects = [ScriptedObject([40, 0], [0, 3]), ScriptedObject([0, -50], [5, 0])]
    return against_constant_velocity(etcphd.FunctionMotion(spring, [0.02, 0.02, 0.1, 0.1]), objects)


def against_cartesian(model, objects=PAIR):
    rivals = [changed(model, sensor=etcphd.CartesianSensor(noise)) for noise in (0.5, 1.5, 3.0)]
    convert = with_points(lambda points: np.asarray(jax.vmap(model.sensor.locate)(points), float))
    return Contest(scene(model, objects), "Cartesian sensor", rivals, convert)


def range_bearing():
    return against_cartesian(changed(POINTS, sensor=etcphd.RangeBearingSensor(0.2, 0.03)))


def doppler():
    model = changed(sensor=etcphd.RangeBearingSensor(1.0, 0.02, doppler_noise=0.1))
    rival = changed(sensor=etcphd.RangeBearingSensor(1.0, 0.02))
    return Contest(scene(model), "no Doppler", [rival], with_points(lambda points: points[:, :2]))


def elevation_in_3d():
    region = etcphd.Region([-100, -100, 0], [100, 100, 60])
    model = changed(
        POINTS,
        birth=etcphd.Birth(0.03, region, velocity_spread=3.0, initial=2.0),
        clutter=etcphd.Clutter(50.0, region),
        sensor=etcphd.RangeBearingSensor(0.1, 0.04, elevation_noise=0.003),
    )
    objects = [ScriptedObject([-60, 50, 10], [3, 0, 1]), ScriptedObject([70, -60, 40], [0, 3, 0])]
    return against_cartesian(model, objects)


def growing_noise():
    model = changed(sensor=etcphd.CartesianSensor(0.2, noise_growth=0.2))
    rivals = [changed(sensor=etcphd.CartesianSensor(noise)) for noise in (0.5, 1.5, 3.0)]
    objects = [ScriptedObject([5, 0], [2.2, 0]), ScriptedObject([-3, 3], [0, 0.1])]
    return Contest(scene(model, objects), "constant noise", rivals)


def short_lived(tracker):
    return etcphd.set_parameters(tracker, {"survival_probability": 0.95, "birth.rate": 0.1})


def relay(positions):
    """Objects that live ten seconds each. Were none to end, the lowest p_D would always win."""
    return [
        ScriptedObject(position, [0, 1], first=start, last=start + 9)
        for position, start in zip(positions, (0, 10, 20, 28), strict=True)
    ]


def falling_detection():
    falloff = etcphd.RangeFalloff(0.98, 80.0)
    sensor = etcphd.CartesianSensor(0.5, detection_probability=falloff, count_scale=falloff)
    rivals = [
        changed(sensor=etcphd.CartesianSensor(0.5, detection_probability=p))
        for p in (0.4, 0.6, 0.9)
    ]
    objects = [ScriptedObject([70, 0], [0.3, 0]), *relay([[-20, 0], [20, 0], [0, 20], [0, -30]])]
    model, *rivals = map(short_lived, [changed(sensor=sensor), *rivals])
    return Contest(scene(model, objects), "constant p_D and count", rivals)


def clutter_map():
    spots = etcphd.MixtureDensity(REGION, [[0, -20], [-50, -50]], [4, 4], [2, 2, 1])
    model = changed(clutter=etcphd.Clutter(15.0, spots))
    rivals = [changed(clutter=etcphd.Clutter(rate, REGION)) for rate in (15.0, 150.0, 1500.0)]
    return Contest(scene(model), "even clutter", rivals)


def moving_sensor():
    time = np.arange(40.0)
    poses = np.column_stack([time - 20, 0 * time, 0.01 * time, 1 + 0 * time, 0 * time])
    model = changed(sensor=etcphd.CartesianSensor(0.5, frame="sensor"))
    still = lambda recording: dataclasses.replace(recording, poses=0 * poses + poses[20])  # noqa: E731
    return Contest(scene(model, poses=poses), "a sensor taken as still", [model], still)


def two_sensors():
    """Each sees one object alone, and others come and go where both can see."""

    def sensor(x, half_angle, detection=0.9):
        view = etcphd.FieldOfView(300.0, half_angle)
        return etcphd.CartesianSensor(
            0.5,
            field_of_view=view,
            position=[x, -100],
            orientation=np.pi / 2,
            detection_probability=detection,
        )

    model = changed(sensor=(sensor(-40, 0.55), sensor(40, 0.55)))
    rivals = [changed(sensor=(sensor(-40, np.pi, p), sensor(40, np.pi, p))) for p in (0.5, 0.9)]
    objects = [ScriptedObject([x, -40], [0, 1]) for x in (-55, 55)]
    objects += relay([[0, 0], [10, 40], [-15, 60], [-10, 20]])
    model, *rivals = map(short_lived, [model, *rivals])
    return Contest(scene(model, objects), "no fields of view", rivals)


def points_and_ellipses():
    model = changed(objects=etcphd.Mixed([etcphd.Gaussian(), BASE.objects], [1, 1]))
    objects = [dataclasses.replace(script, kind=kind) for kind, script in enumerate(PAIR)]
    return Contest(scene(model, objects), "GGIW alone", [BASE])


CONTESTS = [
    constant_acceleration, coordinated_turn, function_motion, range_bearing, doppler,
    elevation_in_3d, growing_noise, falling_detection, clutter_map, moving_sensor, two_sensors,
    points_and_ellipses,
]  # fmt: skip
