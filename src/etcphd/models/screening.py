"""What is done to a raw scan on the host before the filter takes it in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from etcphd.errors import InputError
from etcphd.parameters import Domain, Model, Parameter, as_pytree, check_whole, parameter


class Background(Model):
    """Whatever never moves. A detection is background unless its place is usually seen empty.

    Args:
        tolerance: How far the returns of a still surface stray from scan to scan, in metres.
        object_size: Anything still that is much wider than this, in metres, is structure.
        still: Whether to "ignore" or to "track" the still things that are no structure.
        memory: The seconds over which scans are compared with one another.
        ground: In 3-D, detections less than this above the plane of the ground are ground.
        dark: Whether a surface that has given returns may give none even from nearer, as a dark
            or slanted one does to a laser.
    """

    tolerance: Parameter = parameter(Domain.POSITIVE)
    object_size: Parameter = parameter(Domain.POSITIVE)
    still: str = eqx.field(static=True, default="ignore")
    memory: Parameter = parameter(Domain.POSITIVE, default=3600.0)
    ground: Parameter | None = parameter(Domain.POSITIVE, default=None)
    dark: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        check_still(self.still)


def check_still(still: str) -> None:
    """Refuse an unknown way to treat what never moves."""
    if still not in ("track", "ignore"):
        raise InputError(f"still must be 'track' or 'ignore', not {still!r}")


def _sources(value: Any) -> tuple:
    return tuple(map(as_pytree, value if isinstance(value, list | tuple) else [value]))


class Screening(Model):
    """How `track` and `LiveTracker` prepare each scan. The pure functions take scans as they are.

    Args:
        background: Leaves out walls, ground and whatever else never moves.
        evidence: Sources of evidence, which add. Each is `source(detections)`, and gives the log
            of how much likelier each detection is for an object than for clutter. `detections`
            maps names to columns, as docs/raw.md lists them.
        hopeless: Detections with less evidence than this are left out, unless a track is on them.
        voxel: One detection stands for all in a cube of this edge, in metres.
        points: Room for this many detections a scan from the start, to spare compiling again.
    """

    background: Background | None = None
    evidence: tuple[Callable, ...] = eqx.field(converter=_sources, default=())
    hopeless: Parameter = parameter(Domain.REAL, default=-3.0)
    voxel: Parameter | None = parameter(Domain.POSITIVE, default=None)
    points: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        check_whole("Screening.points", self.points, 0, 200_000)
        if not isinstance(self.background, Background | None):
            raise InputError("screening.background must be a Background")
        if not all(map(callable, self.evidence)):
            raise InputError("screening.evidence must be functions of the detections")

    @property
    def marks(self) -> tuple[str, ...]:
        """The columns of a file that the sources name as their `marks`."""
        named = (name for source in self.evidence for name in getattr(source, "marks", ()))
        return tuple(dict.fromkeys(named))
