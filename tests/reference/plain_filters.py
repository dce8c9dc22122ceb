"""Mahler's extended-target PHD and the standard GM-CPHD, in plain NumPy.

They share no code with the library. A mixture is a list of (weight, mean, covariance).
"""

import math

import numpy as np
from scipy import stats

H = np.eye(2, 4)


def partitions(items):
    if not items:
        yield []
        return
    first, *rest = items
    for partition in partitions(rest):
        yield [(first,), *partition]
        for i, cell in enumerate(partition):
            yield [*partition[:i], (first, *cell), *partition[i + 1 :]]


def kalman(mean, covariance, points, spread):
    """The likelihood of stacked detections, and the posterior."""
    stacked = np.tile(H, (len(points), 1))
    innovation = stacked @ covariance @ stacked.T + np.kron(np.eye(len(points)), spread)
    gain = covariance @ stacked.T @ np.linalg.inv(innovation)
    offset = np.ravel(points) - stacked @ mean
    exponent = offset @ np.linalg.solve(innovation, offset)
    likelihood = np.exp(-exponent / 2) / np.sqrt(np.linalg.det(2 * np.pi * innovation))
    return likelihood, mean + gain @ offset, covariance - gain @ innovation @ gain.T


def extended_phd(mixture, points, detection, rate, spread, clutter_intensity):
    """The posterior mixture of Mahler's PHD corrector for extended targets."""
    cells = {}
    every = list(partitions(list(range(len(points)))))
    for cell in {cell for partition in every for cell in partition}:
        factor = detection * np.exp(-rate) * (rate / clutter_intensity) ** len(cell)
        updates = [(w, *kalman(m, p, points[list(cell)], spread)) for w, m, p in mixture]
        cells[cell] = [(factor * w * likelihood, m, p) for w, likelihood, m, p in updates]
    d = {cell: (len(cell) == 1) + sum(w for w, _, _ in parts) for cell, parts in cells.items()}
    omega = np.array([math.prod(d[cell] for cell in partition) for partition in every])
    posterior = [(w * (1 - (1 - np.exp(-rate)) * detection), m, p) for w, m, p in mixture]
    for share, partition in zip(omega / omega.sum(), every, strict=True):
        for cell in partition if share else ():
            posterior += [(share * w / d[cell], m, p) for w, m, p in cells[cell]]
    return posterior


def cphd_update(mixture, cardinality, points, detection, noise, alarm_pmf, area):
    """Vo, Vo and Cantoni's update: the mixture, the cardinality and the log-likelihood."""
    mass = sum(w for w, _, _ in mixture)
    updates = [[(w, *kalman(m, p, z[None], noise)) for w, m, p in mixture] for z in points]
    xi = np.array([detection * area * sum(w * q for w, q, _, _ in row) / mass for row in updates])
    falling = np.array(
        [[float(math.perm(n, j)) for j in range(len(xi) + 2)] for n in range(len(cardinality))]
    )
    n = np.arange(len(cardinality))[:, None]
    alarms = np.array([math.factorial(c) * alarm_pmf(c) for c in range(len(xi) + 1)])

    def upsilon(values, extra):
        symmetric = np.atleast_1d(np.poly(-values))
        j = np.arange(len(values) + 1)
        powers = (1 - detection) ** np.maximum(n - j - extra, 0)
        return (falling[:, j + extra] * powers) @ (alarms[len(values) - j] * symmetric)

    total = upsilon(xi, 0) @ cardinality
    gain = upsilon(xi, 1) @ cardinality / total
    posterior = [(w / mass * (1 - detection) * gain, m, p) for w, m, p in mixture]
    for i, row in enumerate(updates):
        gain = upsilon(np.delete(xi, i), 1) @ cardinality / total
        posterior += [(w / mass * detection * area * q * gain, m, p) for w, q, m, p in row]
    log_likelihood = np.log(total) - len(points) * np.log(area)
    return posterior, upsilon(xi, 0) * cardinality / total, log_likelihood


def cphd_predict(mixture, cardinality, survival, acceleration, births):
    """One second of constant velocity, survival and birth."""
    f = np.eye(4) + np.eye(4, k=2)
    q = acceleration**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    n = np.arange(len(cardinality))
    survivors = stats.binom.pmf(n[:, None], n[None], survival) @ cardinality
    predicted = np.convolve(survivors, stats.poisson.pmf(n, sum(w for w, _, _ in births)))[: len(n)]
    moved = [(survival * w, f @ m, f @ p @ f.T + q) for w, m, p in mixture]
    return moved + births, predicted / predicted.sum()


def prune_and_merge(mixture, prune_below, merge_within):
    """The greedy merge, keeping the total mass."""
    left = sorted((c for c in mixture if c[0] > prune_below), key=lambda c: -c[0])
    scale = sum(c[0] for c in mixture) / sum(c[0] for c in left)
    merged = []
    while left:
        _, centre, spread = left[0]
        close = [
            max((m - centre) @ np.linalg.solve(s, m - centre) for s in (p, spread)) < merge_within
            for _, m, p in left
        ]
        group = [c for c, is_close in zip(left, close, strict=True) if is_close]
        left = [c for c, is_close in zip(left, close, strict=True) if not is_close]
        weight, mean, covariance = moments(group)
        merged.append((scale * weight, mean, covariance))
    return sorted(merged, key=lambda c: -c[0])


def moments(mixture):
    """The mass, mean and covariance of a mixture."""
    mass = sum(w for w, _, _ in mixture)
    mean = sum(w * m for w, m, _ in mixture) / mass
    return mass, mean, sum(w * (p + np.outer(m - mean, m - mean)) for w, m, p in mixture) / mass
