"""A scan as compiled code takes it: padded to a fixed size."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Scan(eqx.Module):
    """One scan, or a sequence of scans along a leading axis. `pad` builds them.

    Attributes:
        points: The detections, a row each, in the sensor's coordinates. Padding may hold anything.
        mask: False for padding; None if there is none.
        elapsed: The seconds since the scan before. Unlike a clock time, it keeps its digits in
            float32. The first scan has 0.
        sensor: Which sensor took it; None if the tracker has only one.
        pose: The sensor's pose, laid out as in `Recording.poses`; None if it stands still.
        valid: False for a scan that only pads a short recording, and is skipped; None if none does.
        evidence: For each detection, the log of how much likelier all else that is known of it is
            for an object than for clutter; −∞ rules an object out. None is 0. It carries gradients.
        horizon: How far the sensor saw in each of equal sectors of bearing, from −π to π in its
            own frame; None if nothing hides objects from it.
    """

    points: Float[Array, "*scans points size"]
    mask: Bool[Array, "*scans points"] | None = None
    elapsed: Float[ArrayLike, "*scans"] = 0.0
    sensor: Int[Array, "*scans"] | None = None
    pose: Float[Array, "*scans pose"] | None = None
    valid: Bool[Array, "*scans"] | None = None
    evidence: Float[Array, "*scans points"] | None = None
    horizon: Float[Array, "*scans sectors"] | None = None
