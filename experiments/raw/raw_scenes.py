"""Simulated sensors as they write their data: with walls, ground, ghosts and poses.

Each function returns a recording and the true centres, as an array (scans, objects, 2).
"""

import dataclasses

import numpy as np

import etcphd

PERIOD = 0.1


def recorded(scans, **fields):
    marks = fields.pop("marks", None)
    recording = etcphd.Recording.from_scans(scans, PERIOD * np.arange(len(scans)), **fields)
    return dataclasses.replace(recording, marks=marks)


def paths(scans, *legs):
    """Straight paths from (x, y) to (x, y), with any stops given as (share of the time, x, y)."""
    share = np.linspace(0, 1, scans)
    knots = [np.array([(0, *leg[0]), *leg[1:-1], (1, *leg[-1])], float) for leg in legs]
    return np.stack(
        [[np.interp(share, k[:, 0], k[:, axis]) for axis in (1, 2)] for k in knots]
    ).transpose(2, 0, 1)


def false_alarms(random, rate, low, high):
    return random.uniform(low, high, (random.poisson(rate), len(low)))


def clouds(random, centres, rates=12, spread=0.12, clutter=3):
    """Gaussian clouds about the centres in a room of 10 by 8 m. `rates` may vary like them."""
    counts = random.poisson(np.broadcast_to(rates, centres.shape[:2]))
    return [
        np.vstack(
            [
                random.normal(np.repeat(now, count, axis=0), spread),
                false_alarms(random, clutter, (-5, 0), (5, 8)),
            ]
        )
        for now, count in zip(centres, counts, strict=True)
    ]


def cast(random, rays, place, discs, radius, room, floor=None, height=1.75):
    """Where unit `rays` from `place` meet upright discs, the walls of a room, or its floor."""
    level, squares = rays[:, :2], np.sum(rays[:, :2] ** 2, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ranges = np.maximum(*((np.array(side) - place[:2]) / level for side in room)).min(axis=1)
        if floor is not None:
            ranges = np.minimum(ranges, np.where(rays[:, 2] < 0, floor / rays[:, 2], np.inf))
        for centre in discs - place[:2]:
            along = level @ centre / squares
            hit = along - np.sqrt(along**2 - (centre @ centre - radius**2) / squares)
            is_low = True if floor is None else hit * rays[:, 2] < floor + height
            ranges = np.where((hit > 0) & (hit < ranges) & is_low, hit, ranges)
    return rays * (ranges + random.normal(0, 0.015, len(rays)))[:, None]


def laser(seed, centres, fixtures=(), poses=None):
    """A 2-D laser with rays 0.5° apart in a room of 12 by 9 m, at the origin or at `poses`."""
    random, scans = np.random.default_rng(seed), []
    bearings = np.radians(np.arange(-179.75, 180, 0.5))
    for scan, now in enumerate(centres):
        x, y, yaw = np.zeros(3) if poses is None else poses[scan, :3]
        rays = np.column_stack([np.cos(bearings + yaw), np.sin(bearings + yaw)])
        discs = np.vstack([now, *fixtures])
        points = cast(random, rays, np.array([x, y]), discs, 0.22, ((-6, -4), (6, 5)))
        scans.append(points @ np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]]))
    return recorded(scans, poses=poses, frame="sensor"), centres


def lidar(seed, **sizes):
    """A still 3-D lidar, 2 m above the ground of a walled yard, where people walk in arcs."""
    points, centres = lidar_scans(seed, **sizes)
    return recorded(list(points)), centres


def lidar_scans(seed, scans=100, movers=10, beams=60, columns=1000):
    """The same, with an iterator of scans in place of the recording."""
    random = np.random.default_rng(seed)
    bearing, up = np.meshgrid(
        np.linspace(-np.pi, np.pi, columns, endpoint=False) + 1e-3,
        np.radians(np.linspace(-28, 6, beams)),
    )
    rays = np.stack([np.cos(up) * np.cos(bearing), np.cos(up) * np.sin(bearing), np.sin(up)], -1)
    radii = np.linspace(4, 15, movers)
    speeds = random.uniform(0.9, 1.5, movers) * random.choice([-1, 1], movers)
    angles = (
        random.uniform(0, 2 * np.pi, movers) + PERIOD * np.arange(scans)[:, None] * speeds / radii
    )
    centres = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    yard = ((-20, -18), (22, 19))
    rays = rays.reshape(-1, 3)
    return (cast(random, rays, np.zeros(3), now, 0.25, yard, -2.0) for now in centres), centres


def tall_people(seed, scans=60, ground=0, slope=0.0):
    """Two people as columns of points, with `ground` points a scan scattered on a slope."""
    random, points = np.random.default_rng(seed), []
    centres = paths(scans, [(-4, 1.5), (1, 2.5)], [(3, 6), (-1, 4)])
    for now in clouds(random, centres, 35, 0.11, clutter=0):
        floor = false_alarms(random, ground, (-7, 0), (7, 8))
        heights = np.append(random.uniform(0.1, 1.8, len(now)), random.normal(0, 0.02, len(floor)))
        level = np.vstack([now, floor])
        points.append(np.column_stack([level, heights + slope * level[:, 0]]))
    return recorded(points), centres


def traffic(seed, scans=80):
    """A truck, a car and two walkers, each as points spread evenly over its outline's inside."""
    random = np.random.default_rng(seed)
    legs = [(28, 14), (-30, 11)], [(-35, 17), (30, 19)], [(-4, 3), (5, 3)], [(7, 5.5), (-2, 5)]
    centres = paths(scans, *legs)
    shapes = [((13, 2.5), 55), ((4.4, 1.8), 18), ((0.5, 0.5), 7), ((0.5, 0.5), 7)]
    points = [
        np.vstack(
            [
                *(
                    centre + false_alarms(random, rate, -np.array(box) / 2, np.array(box) / 2)
                    for centre, (box, rate) in zip(now, shapes, strict=True)
                ),
                false_alarms(random, 4, (-40, 0), (40, 22)),
            ]
        )
        for now in centres
    ]
    return recorded(points), centres


def drive(seed, scans=80, start=(0, 0), still=0, doppler=False):
    """A sensor on a bend, with two cars that move and a parked one, among `still` fixed points."""
    random = np.random.default_rng(seed)
    time = PERIOD * np.arange(scans)
    yaw = 0.06 * time
    heading = np.column_stack([np.cos(yaw), np.sin(yaw)])
    places = start + PERIOD * np.cumsum(9 * heading, axis=0)
    end = time[-1]
    legs = [(18, -4), (18 + 10 * end, 6)], [(70, 22), (70 - 6 * end, 20)], [(40, -9), (40, -9)]
    centres = start + paths(scans, *legs)
    velocities = (centres[1] - centres[0]) / PERIOD
    points, speeds = [], []
    for place, (cosine, sine), now in zip(places, heading, centres, strict=True):
        counts = random.poisson(10, len(now))
        fixed, stray = (place + false_alarms(random, n, (-60, -60), (60, 60)) for n in (still, 4))
        offsets = (
            np.vstack([random.normal(np.repeat(now, counts, axis=0), 0.9), fixed, stray]) - place
        )
        own = np.vstack(
            [np.repeat(velocities, counts, axis=0), 0 * fixed, random.normal(0, 9, stray.shape)]
        )
        radial = np.sum((own - 9 * np.array([cosine, sine])) * offsets, axis=1)
        speeds.append(random.normal(radial / np.linalg.norm(offsets, axis=1), 0.08))
        points.append(offsets @ np.array([[cosine, -sine], [sine, cosine]]))
    marks = {"doppler": np.concatenate(speeds)} if doppler else None
    poses = np.column_stack([places, yaw, 9 * heading])
    return recorded(points, poses=poses, frame="sensor", marks=marks), centres


def indoor_radar(seed, scans=3000, walkers=1):
    """A millimetre-wave radar that looks along y at people who walk to and fro, and pause to turn.

    It imitates the public mmGait logs: about 20 points a scan on a grid of range and Doppler, fewer
    from afar and from one who stands; heights that scatter and jump; and lasting ghosts that share
    the walker's Doppler, by way of the walls or at wild elevations.
    """
    random = np.random.default_rng(seed)
    phase = 2 * np.pi * PERIOD * np.arange(scans + 1)[:, None] / (9 + 1.7 * np.arange(walkers))
    way = np.clip(1.06 * np.sin(phase + 2.5 * np.arange(walkers)), -1, 1)
    centres = np.stack([0.3 + 0.4 * way - 1.8 * np.arange(walkers), 3.4 + 2 * way], axis=-1)
    ranges = np.linalg.norm(centres, axis=-1)
    rates = np.diff(ranges, axis=0) / PERIOD
    levels, rows = np.zeros((walkers, 5)), []
    for scan in range(scans):
        levels = 0.9 * levels + random.normal(0, 0.44, levels.shape)
        parts = [np.column_stack([false_alarms(random, 0.7, (-5, 0, -3), (5, 7, 3))])]
        parts[0] = np.column_stack([parts[0], random.normal(0, 0.6, len(parts[0]))])
        for (x, y), distance, rate, level in zip(
            centres[scan], ranges[scan], rates[scan], levels, strict=True
        ):
            strength = min(24 * (2.8 / distance) ** 1.3, 34) * (
                0.25 + 0.75 * min(abs(rate) / 0.5, 1)
            )
            wild = distance + 3.4
            images = [
                ((x, y, random.normal(0, 0.22)), (0.12, 0.13, 0.42), np.exp(0.25 * level[0])),
                ((x + 1.6, y + 2.5, 0.3), (0.12, 0.1, 0.5), 0.17 * np.exp(0.7 * level[1])),
                ((0.55 * wild, 0, -0.83 * wild), (0.1, 0, 0.25), 0.1 * np.exp(level[2])),
                ((-0.97 * (distance + 1.9), 1.2, 0), (0.1, 0.3, 0.15), 0.07 * np.exp(level[3])),
                ((-0.9 * distance, 0.44 * distance, 0), (0.1, 0.1, 0.15), 0.02 * np.exp(level[4])),
            ]
            for centre, spread, share in images:
                count = random.poisson(strength * min(share, 1.0 if centre[0] == x else 0.55))
                cloud = random.normal(centre, spread, (count, 3))
                parts.append(np.column_stack([cloud, random.normal(0.8 * rate, 0.3, count)]))
            count = random.poisson(0.06 * strength)  # the walker's own, at a wrong angle
            cloud = random.normal((x, 0.8 * y, 0), (0.4, 0.5, 2), (count, 3))
            parts.append(np.column_stack([cloud, random.normal(0.8 * rate, 0.3, count)]))
        grid = np.array([0.1, 0.04, 0.01, 0.294])
        rows.append(np.round(np.vstack(parts) / grid) * grid)
    marks = {"doppler": np.concatenate(rows)[:, 3]}
    return recorded([scan[:, :3] for scan in rows], marks=marks), centres[:-1]
