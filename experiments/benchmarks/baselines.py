"""The trackers that the benchmark compares with: Stone Soup's, and one in C++."""

import datetime

import compiled_gnn
import numpy as np
from sklearn.cluster import DBSCAN
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel as Combined
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

import etcphd

START = datetime.datetime(2000, 1, 1)
SPARSE = {"radius": 5.0, "noise": 0.02, "spread": 2.0, "to_start": 3, "to_delete": 3}
CLOSE = {"radius": 3.0, "noise": 0.4, "spread": 4.0, "to_start": 4, "to_delete": 4}


def _timed(recording):
    for seconds, points in zip(recording.times, recording.scans(), strict=True):
        yield START + datetime.timedelta(seconds=float(seconds)), points


def _as_tracks(recording, rows):
    scan, label, x, y = np.reshape(rows, (-1, 4)).T
    scan, unknown = scan.astype(int), np.full(len(scan), np.nan)
    position = np.column_stack([x, y])
    extent = unknown[:, None, None] * np.ones((2, 2))
    columns = recording.numbers[scan], recording.times[scan], label.astype(int), position
    return etcphd.Tracks(*columns, position * np.nan, extent, unknown, unknown)


def dbscan_gnn(recording, radius, noise, spread, to_start, to_delete):
    """DBSCAN centroids, then global nearest neighbours."""
    predictor = KalmanPredictor(Combined([ConstantVelocity(noise)] * 2))
    updater = KalmanUpdater(None)
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 4))
    deleter = UpdateTimeStepsDeleter(to_delete)
    tracks, rows, labels = set(), [], 0
    for scan, (time, points) in enumerate(_timed(recording)):
        cluster = DBSCAN(radius, min_samples=2).fit_predict(points) if len(points) else np.empty(0)
        detections = []
        for members in (points[cluster == i] for i in range(int(cluster.max(initial=-1)) + 1)):
            n, centre = len(members), members.mean(axis=0)
            scatter = (members - centre).T @ (members - centre)
            model = LinearGaussian(4, (0, 2), (scatter + 3 * spread * np.eye(2)) / (n * (n + 2)))
            detections.append(Detection(centre, time, model, metadata={"points": n}))
        used = set()
        for track, hypothesis in associator.associate(tracks, set(detections), time).items():
            track.append(updater.update(hypothesis) if hypothesis else hypothesis.prediction)
            used.add(hypothesis.measurement)
        tracks -= deleter.delete_tracks(tracks)
        for detection in detections:
            if detection not in used and detection.metadata["points"] >= to_start:
                (x, y), covariance = detection.state_vector.ravel(), np.diag([0.0, 9, 0, 9])
                covariance[::2, ::2] = detection.measurement_model.covar()
                labels += 1
                tracks.add(Track([GaussianState([x, 0, y, 0], covariance, time)], id=labels))
        rows += [(scan, track.id, *track.state_vector[::2, 0]) for track in tracks]
    return _as_tracks(recording, rows)


def gnn_in_cpp(recording, **settings):
    """`dbscan_gnn` compiled, with a greedy assignment."""
    return _as_tracks(recording, compiled_gnn.rows(recording, **settings))


def gm_phd(recording, tracker):
    """The Gaussian-mixture PHD with the models of a tracker of points born in a region."""
    region, birth = tracker.birth.region, tracker.birth
    width = region.high - region.low
    predictor = KalmanPredictor(
        Combined([ConstantVelocity(tracker.motion.acceleration_noise**2)] * 2)
    )
    model = LinearGaussian(4, (0, 2), tracker.sensor.noise**2 * np.eye(2))
    kalman = KalmanUpdater(model)
    updater = PHDUpdater(
        kalman,
        clutter_spatial_density=float(tracker.clutter.rate / width.prod()),
        prob_detection=float(tracker.sensor.detection_probability),
        prob_survival=float(tracker.survival_probability),
    )
    hypothesiser = GaussianMixtureHypothesiser(
        DistanceHypothesiser(predictor, kalman, Mahalanobis(), 4), order_by_detection=True
    )
    reducer = GaussianMixtureReducer(prune_threshold=1e-3, merge_threshold=4)
    centre = np.column_stack([region.low + width / 2, [0, 0]]).ravel()
    spread = np.diag(np.column_stack([width / 3, [birth.velocity_spread] * 2]).ravel() ** 2)
    components, rows = [], []
    for scan, (time, points) in enumerate(_timed(recording)):
        weight = float(birth.rate if scan else birth.initial)
        born = TaggedWeightedGaussianState(centre, spread, time, weight=weight, tag="birth")
        detections = {Detection(point, time, model) for point in points}
        hypotheses = hypothesiser.hypothesise([*components, born], detections, time)
        components = list(reducer.reduce(updater.update(hypotheses)))
        heavy = [component for component in components if component.weight > 0.5]
        rows += [(scan, i + 1, *c.state_vector[::2, 0]) for i, c in enumerate(heavy)]
    return _as_tracks(recording, rows)
