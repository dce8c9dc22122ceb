"""From the point columns that a file has to those that a sensor wants."""

from collections.abc import Mapping, Sequence

import numpy as np

from etcphd.io.tables.headers import Columns

CARTESIAN = ("x", "y", "z")
POLAR = ("range", "bearing", "elevation")


def sources(wanted: Sequence[str], columns: Columns) -> list[str]:
    """The file's columns from which the wanted ones follow."""
    needed = list(wanted)
    if not all(name in columns for name in wanted):
        for target, other in ((CARTESIAN, POLAR), (POLAR, CARTESIAN)):
            absent = any(name in target and name not in columns for name in wanted)
            if absent and other[0] in columns and other[1] in columns:
                # A slant range needs its elevation even for x and y alone.
                third = target[2] in wanted or (other is POLAR and other[2] in columns)
                needed = [*other[: 2 + third], *(name for name in wanted if name not in target)]
    if absent_names := [name for name in needed if name not in columns]:
        raise columns.missing(" or ".join(absent_names))
    return needed


def convert(wanted: Sequence[str], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A row for each point, from the columns that `sources` chose; not finite if no return."""
    have = dict(values)
    with np.errstate(all="ignore"):
        if "range" in have:  # sensors write -1 for no return
            have["range"] = np.where(have["range"] < 0, np.nan, have["range"])
        if any(name in CARTESIAN and name not in have for name in wanted):
            distance, bearing, up = have["range"], have["bearing"], have.get("elevation", 0.0)
            ground = distance * np.cos(up)
            have |= {"x": ground * np.cos(bearing), "y": ground * np.sin(bearing)}
            have["z"] = distance * np.sin(up)
        elif any(name not in have for name in wanted):
            ground, z = np.hypot(have["x"], have["y"]), have.get("z", 0.0)
            have |= {"range": np.hypot(ground, z), "bearing": np.arctan2(have["y"], have["x"])}
            have["elevation"] = np.arctan2(z, ground)
    return np.stack([have[name] for name in wanted], axis=1)
