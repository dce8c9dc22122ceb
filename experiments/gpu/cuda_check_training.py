"""A step of `train` for `cuda_check.py`: a network and a tracker of four radars, on labels."""

import dataclasses

import jax
import numpy as np

import etcphd
from etcphd.learning import gradients
from etcphd.learning.classifier import MEMBERS, blank_layers
from etcphd.learning.data import Data
from etcphd.learning.keys import choose_free
from etcphd.models.surroundings import input_count

RADARS, POINTS, WINDOWS_A_GPU = 4, 128, 64


def radar_tracker():
    view = etcphd.FieldOfView(100.0, 1.2)
    radar = etcphd.CartesianSensor(
        0.2, detection_probability=0.8, frame="sensor", doppler_noise=0.8, field_of_view=view
    )
    network = etcphd.EvidenceNetwork(5.0, 0.6, *blank_layers(1), "rcs", [0.0], [10.0], 0.4)
    return etcphd.Tracker(
        objects=etcphd.GGIW(1.5, 6.0),
        birth=etcphd.Birth(0.5, view),
        clutter=[etcphd.Clutter(5, view)] * RADARS,
        sensor=[radar] * RADARS,
        method=etcphd.Segments(smallest_gap=4.0, link_distance=5.0, blocks=4, candidates=2),
        screening=etcphd.Screening(evidence=network),
    )


def network_step(mesh, shapes, scans):
    """The lowered step, and the windows that each GPU takes. `shapes` places a tree on the mesh."""
    tracker, flags, each = radar_tracker(), np.zeros(scans, bool), np.zeros((scans, POINTS))
    recording = etcphd.Recording.from_scans(
        np.zeros((scans, POINTS, 3)),
        np.arange(scans),
        sensors=np.zeros(scans),
        poses=np.zeros((scans, 5)),
    )
    recording = dataclasses.replace(recording, evidence=each.ravel())
    free = choose_free(tracker, None, False, recording, ["screening.evidence.0"])
    inputs = np.zeros((scans, POINTS, input_count(1) + MEMBERS), np.float16)
    data = Data(etcphd.pad(recording, points=POINTS), flags, inputs=inputs, labels=each)
    window = gradients.Window(data, etcphd.init(tracker), flags, flags)
    count = mesh.size * WINDOWS_A_GPU
    windows = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), window)
    task = gradients.Task(tracker, None, jax.random.key_data(jax.random.key(0)), free)
    arguments = *shapes((task, np.zeros(free.size)), mesh), shapes(windows, mesh, gradients.AXIS)
    return jax.jit(gradients.windows_program(mesh)).lower(*arguments), WINDOWS_A_GPU
