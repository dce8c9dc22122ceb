"""`etcphd track`: from a recording to labelled tracks."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from etcphd.cli.common import add_device_options, add_set_option, progress_bar, say, start_jax
from etcphd.cli.pictures import check_outputs, draw
from etcphd.cli.read_options import add_read_options, read_options
from etcphd.configuring.automatic import configure
from etcphd.filtering.tracker import Tracker
from etcphd.io.checkpoints.state import load_state, save_state
from etcphd.io.configs import config
from etcphd.io.scans import stream_scans
from etcphd.io.tracks import TracksWriter
from etcphd.storage.atomic import refuse_overwrite
from etcphd.tracking.live import LiveTracker
from etcphd.tracking.recording import Recording
from etcphd.tracking.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("scans", metavar="SCANS", help="a CSV, TSV, Parquet or NumPy file")
    model = parser.add_mutually_exclusive_group(required=True)
    model.add_argument("--config", metavar="FILE", help="a TOML configuration")
    model.add_argument(
        "--object-size",
        type=float,
        metavar="METRES",
        help="a typical object's largest diameter; everything else is chosen from the data",
    )
    parser.add_argument(
        "--out", metavar="FILE", help="the tracks (default: SCANS' name with .tracks.csv, here)"
    )
    parser.add_argument("--plot", metavar="FILE", help="a picture, as PNG, PDF or SVG")
    parser.add_argument("--animate", metavar="FILE", help="an animation, as GIF")
    parser.add_argument(
        "--save-config", metavar="FILE", help="the settings used, as commented TOML"
    )
    parser.add_argument("--load-state", metavar="FILE", help="go on from a saved state")
    parser.add_argument("--save-state", metavar="FILE", help="save the state after the last scan")
    add_set_option(parser)
    add_device_options(parser)
    add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Track the recording a stretch at a time, and write what was asked for."""
    out = arguments.out or f"{Path(arguments.scans).stem}.tracks.csv"
    outputs = [out, arguments.plot, arguments.animate, arguments.save_config, arguments.save_state]
    refuse_overwrite(outputs, [arguments.scans, arguments.config, arguments.load_state])
    check_outputs(outputs, arguments.plot, arguments.animate)
    start_jax(arguments, only_tracks=True)
    tracker, stretches = _tracker_and_scans(arguments)
    live = (
        load_state(arguments.load_state, tracker) if arguments.load_state else LiveTracker(tracker)
    )

    # Pictures need the whole recording; without them, memory does not grow with its length.
    keeps = bool(arguments.plot or arguments.animate)
    seen, results, labels, rows, first = [], [], set(), 0, live.scans
    with TracksWriter(out, tracker.dim) as writer, progress_bar(None, "scans") as bar:
        for stretch in stretches:
            parts = []
            for part in live.extend(stretch):
                parts.append(part)
                bar.update(len(part.log_likelihood))
            result = Result.join(parts)
            writer.write(result.tracks)
            labels.update(np.unique(result.tracks.id).tolist())
            rows += len(result.tracks)
            if keeps:
                seen.append(stretch)
                results.append(result)
    if live.tracker.capacity != tracker.capacity:
        grown = ", ".join(f"{name} = {size}" for name, size in vars(live.tracker.capacity).items())
        say(f"the capacity grew; [capacity] {grown} would spare compiling again")
    scans = live.scans - first
    print(f"{scans} scans, {len(labels)} labels, {rows / scans:.2f} tracks a scan: wrote {out}")

    if arguments.save_config:
        config.save_config(arguments.save_config, live.tracker)
    if arguments.save_state:
        save_state(arguments.save_state, live)
    if keeps:
        draw(Result.join(results), Recording.join(seen), tracker, arguments.plot, arguments.animate)


def _tracker_and_scans(arguments: argparse.Namespace) -> tuple[Tracker, Iterator[Recording]]:
    overrides, options = config.parse_overrides(arguments.set), read_options(arguments)
    if arguments.config is not None:
        tracker, report = config.load_config(arguments.config, overrides), say
    else:
        stretches = stream_scans(arguments.scans, report=say, **options)
        tracker = configure(stretches, arguments.object_size, report=say)
        if overrides:
            tracker = config.build_tracker(config.override(config.to_table(tracker), overrides))
        report = lambda message: None  # noqa: E731  the first reading gave the notes
    names = tracker.coordinates
    coordinates = names[0] if len(names) == 1 else names
    return tracker, stream_scans(arguments.scans, coordinates=coordinates, report=report, **options)
