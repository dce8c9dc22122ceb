"""Bayes' rule for a few objects with Poisson counts, by listing every assignment."""

import functools
import itertools

import numpy as np
from scipy import special, stats


def cell(centre, uncertainty, spread, rate, points, shape=None):
    """The density of an object's making just these points, and its centre's moments then."""
    count = len(points)
    if shape is None:
        weight = np.exp(-rate) * rate**count
    else:
        weight = stats.nbinom.pmf(count, shape, shape / (shape + rate)) * special.factorial(count)
    if not count:
        return weight, centre, uncertainty
    joint = np.kron(np.ones((count, count)), uncertainty) + np.kron(np.eye(count), spread)
    gain = np.tile(uncertainty, count) @ np.linalg.inv(joint)
    offsets = (points - centre).ravel()
    density = stats.multivariate_normal.pdf(offsets, cov=joint)
    posterior = uncertainty - gain @ np.tile(uncertainty, count).T
    return weight * density, centre + gain @ offsets, posterior


def worlds(objects, points):
    """Each assignment: the owners (−1 for clutter), and every object's `cell`."""

    @functools.cache
    def scored(index, own):
        return cell(*objects[index][:4], points[list(own)], *objects[index][4:])

    for owners in itertools.product(range(-1, len(objects)), repeat=len(points)):
        owners = np.array(owners)
        yield owners, [scored(i, tuple(np.flatnonzero(owners == i))) for i in range(len(objects))]


def share(objects, chances, points, clutter):
    """The likelihood over that of all clutter; each object's chance of having been detected;
    and, given that, its centre's mean and covariance and its share of each detection."""
    count, size = len(objects), points.shape[1]
    total, detected, shares = 0.0, np.zeros(count), np.zeros((count, len(points)))
    first, second = np.zeros((count, size)), np.zeros((count, size, size))
    for owners, cells in worlds(objects, points):
        seen = chances * np.array([each[0] for each in cells])
        either = seen + (1 - chances) * ~np.isin(np.arange(count), owners)
        weight = either.prod() / clutter[owners >= 0].prod()
        total += weight
        for i, (_, mean, covariance) in enumerate(cells):
            part = weight * seen[i] / either[i] if weight else 0.0
            detected[i] += part
            shares[i] += part * (owners == i)
            first[i] += part * mean
            second[i] += part * (covariance + np.outer(mean, mean))
    mean = first / detected[:, None]
    covariance = second / detected[:, None, None] - mean[:, :, None] * mean[:, None]
    return total, detected / total, mean, covariance, shares / detected[:, None]


def posterior(objects, existence, detection, points, alarms, gains, silent_counts=True):
    """The scan's density; P(n); and each object's chance of detection and its mean centre then.

    Each object exists independently. `alarms[k]` is the density of k given false alarms, and
    `gains` multiply every object's density of each point. An object that is detected but gives
    no point is taken as missed unless `silent_counts`.
    """
    count = len(objects)
    sizes, detected, first = np.zeros(count + 1), np.zeros(count), 0.0
    for owners, cells in worlds(objects, points):
        silent = ~np.isin(np.arange(count), owners)
        seen = existence * detection * np.array([each[0] for each in cells])
        fates = np.stack([(1 - existence) * silent, existence * (1 - detection) * silent, seen])
        common = alarms[np.sum(owners < 0)] * gains[owners >= 0].prod()
        for fate in map(np.array, itertools.product(range(3), repeat=count)):
            weight = common * fates[fate, np.arange(count)].prod()
            sizes[np.count_nonzero(fate)] += weight
            found = weight * (fate == 2) * (silent_counts | ~silent)
            detected += found
            first += found[:, None] * np.array([each[1] for each in cells])
    total = sizes.sum()
    return total, sizes / total, detected / total, first / detected[:, None]
