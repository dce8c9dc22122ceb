"""`etcphd fit`: learn a configuration's parameters from recordings."""

import argparse
import warnings
from pathlib import Path

import jax

from etcphd.cli.common import add_device_options, add_set_option, say
from etcphd.cli.hosts import add_host_options, start_devices
from etcphd.cli.pictures import check_outputs
from etcphd.cli.read_options import add_read_options, read_options
from etcphd.errors import InputError
from etcphd.io.checkpoints.fit_checkpoint import FitCheckpoint
from etcphd.io.configs.config import load_config, parse_overrides, read_text, write_toml
from etcphd.io.configs.fitted_file import fitted_config
from etcphd.io.scans import read_scans
from etcphd.io.tracks import read_tracks
from etcphd.learning.fit_result import Fit, FitError
from etcphd.learning.fitting import fit
from etcphd.learning.windows import LONGEST
from etcphd.plotting.fit import plot_fit
from etcphd.storage.atomic import atomic_path, refuse_overwrite
from etcphd.tracking.track_table import Tracks

_OPTIMISERS = ("scoring", "adam", "lbfgs")
_TRUTH_OPTIONS = (
    "time_unit",
    "length_unit",
    "encoding",
    "separator",
    "decimal",
    "date_order",
    "crs",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("scans", nargs="+", metavar="SCANS", help="one recording or several, of any lengths")
    add("--config", required=True, metavar="FILE", help="the tracker, with the starting values")
    add(
        "--learn",
        required=True,
        action="append",
        metavar="KEY,KEY",
        help="what to learn, such as sensor.detection_probability,clutter.rate",
    )
    add("--out", required=True, metavar="FITTED.toml", help="the configuration to write")
    add_set_option(parser)
    add(
        "--truth",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="true positions, one file for each recording or one for all; the fit then lowers "
        "a tracking loss, and not the negative log-likelihood",
    )
    add("--cutoff", type=float, metavar="C", help="of the tracking loss; an object's size if unset")
    add("--plot", metavar="FILE", help="a picture of the loss and the parameters")
    add("--steps", type=int, default=100, metavar="N", help="the most steps (default: 100)")
    add("--optimiser", choices=_OPTIMISERS, default="scoring", help="default: scoring")
    add("--learning-rate", type=float, metavar="RATE", help="for adam (default: 0.1)")
    add("--no-standard-errors", action="store_true", help="spare the gradients that they cost")
    add(
        "--checkpoint",
        metavar="FILE",
        help="what an interrupted fit resumes from; by default FITTED.toml.checkpoint, which is "
        "deleted when the fit ends",
    )
    add(
        "--window",
        type=int,
        default=LONGEST,
        metavar="SCANS",
        help=f"the most scans in a window; windows run side by side (default: {LONGEST})",
    )
    add("--batch", type=int, metavar="SCANS", help="about how many scans a step takes")
    add("--chunk", type=int, metavar="N", help="windows that a device takes at once, vmapped")
    add_device_options(parser)
    add_host_options(parser)
    add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit, print the table of values, and write the configuration."""
    is_own = arguments.checkpoint is None
    checkpoint = Path(f"{arguments.out}.checkpoint" if is_own else arguments.checkpoint)
    outputs = [arguments.out, arguments.plot, str(checkpoint)]
    refuse_overwrite(outputs, [*arguments.scans, arguments.config, *(arguments.truth or ())])
    check_outputs(outputs, arguments.plot, None)
    start_devices(arguments)
    is_first = jax.process_index() == 0  # the others write nothing
    overrides, text = parse_overrides(arguments.set), read_text(arguments.config)
    tracker = load_config(arguments.config, overrides)
    names = tracker.coordinates
    options = {"coordinates": names[0] if len(names) == 1 else names, "report": say}
    options |= read_options(arguments)
    recordings = [read_scans(path, **options) for path in arguments.scans]

    def write(fitted: Fit) -> None:
        write_toml(arguments.out, fitted_config(text, overrides, fitted))
        if arguments.plot is not None:
            with atomic_path(arguments.plot) as temporary:
                plot_fit(fitted).savefig(temporary)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=__name__)  # they are said below the table
            fitted = fit(
                tracker,
                recordings,
                ",".join(arguments.learn),
                truth=_truths(arguments),
                cutoff=arguments.cutoff,
                optimiser=_optimiser(arguments),
                steps=arguments.steps,
                standard_errors=not arguments.no_standard_errors,
                checkpoint=FitCheckpoint(checkpoint, restart=is_own),
                progress=say if is_first else None,
                devices=arguments.devices,
                window=arguments.window,
                batch=arguments.batch,
                chunk=arguments.chunk,
            )
    except FitError as error:
        if error.fit is not None and is_first:
            write(error.fit)
            say(f"wrote the last good parameters to {arguments.out}")
        raise
    except KeyboardInterrupt:
        if checkpoint.exists():
            say(f"the same command resumes from {checkpoint}")
        raise
    if not is_first:
        return
    write(fitted)
    if is_own:
        checkpoint.unlink()
    print(fitted)
    for warning in fitted.warnings:
        say(f"warning: {warning}")
    say(f"wrote {arguments.out}")


def _truths(arguments: argparse.Namespace) -> list[Tracks] | None:
    if arguments.truth is None:
        return None
    options = {k: v for k, v in read_options(arguments).items() if k in _TRUTH_OPTIONS}
    truths = [read_tracks(path, report=say, **options) for path in arguments.truth]
    return truths * len(arguments.scans) if len(truths) == 1 else truths


def _optimiser(arguments: argparse.Namespace) -> object:
    rate = arguments.learning_rate
    if rate is not None and (arguments.optimiser != "adam" or not 0 < rate < float("inf")):
        raise InputError("--learning-rate takes a number above 0, and goes with --optimiser adam")
    if arguments.optimiser == "scoring":
        return None
    import optax

    return optax.adam(rate or 0.1) if arguments.optimiser == "adam" else optax.lbfgs()
