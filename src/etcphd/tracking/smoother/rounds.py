"""Smoothing one window: sweeps on the device take turns with changes to the tracks."""

from etcphd.smoothing.sweeps import Pass
from etcphd.tracking.smoother.device import Device
from etcphd.tracking.smoother.doubles import divide, favour_the_stronger, without_echoes
from etcphd.tracking.smoother.links import relink
from etcphd.tracking.smoother.lives import move_ends
from etcphd.tracking.smoother.paths import Path
from etcphd.tracking.smoother.window import Window

_F, _B = Pass.FORWARDS, Pass.BACKWARDS
_FORWARDS = [_B, _F | Pass.SHARES, _B | Pass.JUDGES]
_BACKWARDS = [_F, _B | Pass.SHARES, _F | Pass.JUDGES]
_BOTH = [_B, _F | Pass.SHARES, _B | Pass.SHARES, _F | Pass.JUDGES]
_ROUNDS = [_BACKWARDS, _FORWARDS, _BACKWARDS, _FORWARDS, _BACKWARDS]
_LAST = [_B, _F | Pass.JUDGES | Pass.PLACES]


def smooth_paths(window: Window, paths: list[Path], device: Device) -> list[Path]:
    """The smoothed paths, without margins, from those that the filter's tracks gave."""
    for turn, passes in enumerate(_ROUNDS):
        if not paths:
            return []
        paths = [path.framed(window, window.margin) for path in paths]
        lanes, table = device.sweep(window, paths, passes)
        favour_the_stronger(window, paths, lanes)
        kept, joined = relink(window, paths, lanes, table, device.weigh_links)
        moved = [move_ends(window, path, is_judged=True) for path in kept]
        moved += [move_ends(window, path, is_judged=False) for path in joined]
        paths = [path for path in moved if path is not None]
        if turn < len(_ROUNDS) - 2:
            paths = [part for path in paths for part in divide(window, path)]
    paths = [path.framed(window, 0) for path in without_echoes(window, paths)]
    if paths:
        device.sweep(window, paths, _LAST)
    return paths
