"""A plain Rauch-Tung-Striebel smoother, which shares no code with the library."""

import numpy as np

H = np.eye(2, 4)


def step(elapsed, strength):
    transition = np.kron([[1, elapsed], [0, 1]], np.eye(2))
    noise = [[elapsed**3 / 3, elapsed**2 / 2], [elapsed**2 / 2, elapsed]]
    return transition, strength**2 * np.kron(noise, np.eye(2))


def rts(mean, covariance, scans, times, strength, spread):
    """The smoothed means and covariances, taking in one detection at a time."""
    steps = [step(elapsed, strength) for elapsed in np.diff(times, prepend=times[0])]
    means, covariances = [], []
    for points, (transition, noise) in zip(scans, steps, strict=True):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        for point in points:
            gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + spread)
            mean, covariance = mean + gain @ (point - H @ mean), covariance - gain @ H @ covariance
        means.append(mean)
        covariances.append(covariance)
    for k in reversed(range(len(scans) - 1)):
        transition, noise = steps[k + 1]
        predicted = transition @ covariances[k] @ transition.T + noise
        gain = covariances[k] @ transition.T @ np.linalg.inv(predicted)
        means[k] = means[k] + gain @ (means[k + 1] - transition @ means[k])
        covariances[k] = covariances[k] + gain @ (covariances[k + 1] - predicted) @ gain.T
    return np.array(means), np.array(covariances)
