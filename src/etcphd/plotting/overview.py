"""Pictures of a tracked recording. 3-D scenes are seen from above."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from etcphd.filtering.tracker import Tracker
from etcphd.models.viewpoint import Viewpoint
from etcphd.tracking.recording import Recording
from etcphd.tracking.result import Result
from etcphd.tracking.track_table import Tracks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 60_000
_MOST_NAMED = 40
_ELLIPSES = 120
_MOST_COLUMNS = 4000


def plot(
    result: Result,
    recording: Recording,
    *,
    tracker: Tracker | None = None,
    truth: Tracks | None = None,
) -> "Figure":
    """The detections, tracks and extents; the busiest scan; and the count over time.

    Args:
        result: What `track` gave.
        recording: What it was given.
        tracker: Needed where the detections are not world positions, to place them.
        truth: True objects to draw as well.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 9), dpi=100, layout="constrained")
    panels = figure.subplot_mosaic([["all", "one"], ["count", "count"]], height_ratios=[3, 1])
    positions, tracks = world_positions(recording, tracker), result.tracks
    whole = panels["all"]
    shown = positions[:: len(positions) // _MOST_POINTS + 1]
    whole.plot(*shown[:, :2].T, ".", color="0.75", markersize=1.5, rasterized=True)
    if truth is not None:
        draw_paths(whole, truth, colors="black", linewidths=0.6, linestyles="--")
    draw_paths(whole, tracks, linewidths=1.2)
    draw_extents(
        whole, tracks[np.argsort(tracks.id, kind="stable")[:: len(tracks) // _ELLIPSES + 1]]
    )
    labels, from_end = np.unique(tracks.id[::-1], return_index=True)
    if len(labels) <= _MOST_NAMED:
        draw_labels(whole, tracks[len(tracks) - 1 - from_end])
    whole.set_title(f"{len(labels)} tracks in {len(recording)} scans, with 2σ extents")

    reported = counts_by_scan(tracks, recording)
    busiest = np.flatnonzero(reported == np.quantile(reported, 0.9, method="nearest"))
    draw_scan(panels["one"], tracks, recording, positions, busiest[len(busiest) // 2])
    for axes in (whole, panels["one"]):
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.autoscale_view()
    _draw_count(panels["count"], result, recording, truth)
    return figure


def world_positions(recording: Recording, tracker: Tracker | None) -> np.ndarray:
    """Where each detection lies in the world."""
    if tracker is None:
        return recording.points
    dim, scan = tracker.dim, np.repeat(np.arange(len(recording)), recording.counts)
    positions = recording.points[:, :dim].copy()
    for index, (sensor, _) in enumerate(tracker.sensors):
        if sensor.reports_world_positions:
            continue
        rows = slice(None) if recording.sensors is None else recording.sensors[scan] == index
        poses = None if recording.poses is None else recording.poses[scan[rows]]
        locate = jax.vmap(lambda z, pose, at: Viewpoint.of(at, dim, pose).locate(z), (0, 0, None))
        positions[rows] = jax.jit(locate)(recording.points[rows], poses, sensor)
    return positions


def counts_by_scan(tracks: Tracks, recording: Recording) -> np.ndarray:
    """How many tracks each scan of the recording has."""
    return np.array([len(rows) for rows in rows_by_scan(tracks, recording)])


def rows_by_scan(tracks: Tracks, recording: Recording) -> list[list[int]]:
    """The rows of `tracks` in each scan. A frame counter may reset, so time is part of the key."""
    times = recording.times if recording.time_labels is None else recording.time_labels
    rows: dict[tuple, list[int]] = {}
    for row, key in enumerate(zip(tracks.scan.tolist(), tracks.time.tolist(), strict=True)):
        rows.setdefault(key, []).append(row)
    return [
        rows.get(key, []) for key in zip(recording.numbers.tolist(), times.tolist(), strict=True)
    ]


def _colours(labels: np.ndarray) -> list[str]:
    return [f"C{(0, 1, 2, 3, 4, 5, 6, 8, 9)[(int(label) - 1) % 9]}" for label in labels]  # no grey


def draw_paths(axes: "Axes", tracks: Tracks, **style: Any) -> None:
    """A line for each label."""
    from matplotlib.collections import LineCollection

    order = np.argsort(tracks.id, kind="stable")
    labels, starts = np.unique(tracks.id[order], return_index=True)
    if len(labels):
        colours = style.pop("colors", None) or _colours(labels)
        paths = np.split(tracks.position[order, :2], starts[1:])
        axes.add_collection(LineCollection(paths, colors=colours, zorder=3, **style))


def draw_extents(axes: "Axes", tracks: Tracks) -> None:
    """The 2σ ellipse of each row."""
    from matplotlib.collections import LineCollection

    variances, directions = np.linalg.eigh(tracks.extent[:, :2, :2])
    turn = np.linspace(0, 2 * np.pi, 41)
    circle = 2 * np.sqrt(np.maximum(variances, 0))[:, :, None] * [np.cos(turn), np.sin(turn)]
    outlines = tracks.position[:, None, :2] + (directions @ circle).mT
    axes.add_collection(
        LineCollection(list(outlines), colors=_colours(tracks.id), linewidths=0.9, zorder=4)
    )


def draw_labels(axes: "Axes", tracks: Tracks) -> None:
    """Each row's label beside its position."""
    for label, position, colour in zip(
        tracks.id, tracks.position, _colours(tracks.id), strict=True
    ):
        style: dict[str, Any] = {"color": colour, "fontsize": 9, "fontweight": "bold", "zorder": 5}
        axes.annotate(str(label), position[:2], (6, 6), textcoords="offset points", **style)


def draw_scan(
    axes: "Axes",
    tracks: Tracks,
    recording: Recording,
    positions: np.ndarray,
    scan: int,
    trail: int = 15,
) -> None:
    """One scan's detections and tracks, with their recent paths."""
    first = recording.counts[:scan].sum()
    points = positions[first : first + recording.counts[scan], :2]
    axes.plot(*points.T, ".", color="0.25", markersize=3)
    recent = recording[max(scan - trail, 0) : scan + 1]
    tracks = tracks[np.isin(tracks.scan, recent.numbers)]
    rows = rows_by_scan(tracks, recent)
    now = tracks[np.array(rows[-1], int)]
    past = tracks[np.array([row for scan_rows in rows for row in scan_rows], int)]
    draw_paths(axes, past[np.isin(past.id, now.id)], linewidths=1.0, alpha=0.6)
    draw_extents(axes, now)
    draw_labels(axes, now[:_MOST_NAMED])
    seconds = recording.times[scan] - recording.times[0]
    axes.set_title(f"scan {recording.numbers[scan]}, {seconds:.1f} s")


def _draw_count(axes: "Axes", result: Result, recording: Recording, truth: Tracks | None) -> None:
    from matplotlib.ticker import MaxNLocator

    seconds = recording.times - recording.times[0]
    reported = counts_by_scan(result.tracks, recording)
    top = max(np.flatnonzero(result.cardinality.max(axis=0) > 0.01).max(), reported.max()) + 1
    stride = len(seconds) // _MOST_COLUMNS + 1
    table = result.cardinality[::stride, : top + 1].T
    image = axes.pcolormesh(
        seconds[::stride],
        np.arange(len(table)),
        table,
        cmap="Blues",
        vmin=0,
        vmax=1,
        rasterized=True,
    )
    axes.step(seconds, reported, where="mid", color="C1", linewidth=1.2, label="tracks reported")
    if truth is not None:
        true = counts_by_scan(truth, recording)
        axes.step(seconds, true, "k--", where="mid", linewidth=0.8, label="truth")
    axes.set(xlabel="time (s)", ylabel="objects")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    axes.figure.colorbar(image, ax=axes, label="probability", pad=0.01)
