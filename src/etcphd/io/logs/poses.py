"""Where the sensor of a log was in each scan, by tf or by a topic of poses."""

import dataclasses

import numpy as np

from etcphd.io.logs.transforms import Link, Route, chain, root
from etcphd.io.options import ReadOptions, hint

_VELOCITY_WINDOW = 0.1  # seconds: long enough to calm a noisy pose, short against a manoeuvre
_HOLD = 0.5  # seconds for which the first or last pose may serve without a warning


@dataclasses.dataclass
class Poses:
    """The poses that a log holds.

    Attributes:
        tree: The link above each frame of tf.
        body: The poses of the topic that the user named.
        offered: The topics of poses that the user could have named.
        in_world: Whether the points are already in the frame in which those poses are given.
    """

    source: str
    options: ReadOptions
    tree: dict[str, Link] = dataclasses.field(default_factory=dict)
    body: Link | None = None
    offered: list[str] = dataclasses.field(default_factory=list)
    in_world: bool = False

    def links(self) -> list[Link]:
        return [*self.tree.values(), *([self.body] if self.body else [])]

    def of_scans(
        self, frames: list[str], sensors: np.ndarray, times: np.ndarray
    ) -> np.ndarray | None:
        """For each scan a position, a quaternion and a velocity; None if nothing places it."""
        self.in_world = self.body is not None and {self.body.parent} == set(frames) != {""}
        routes = [self._route(frame) for frame in frames]
        note = self.options.note
        if len(worlds := sorted({route.world for route in routes})) > 1:
            note(
                f"{self.source}: nothing links the frames {', '.join(worlds)}, so they are taken "
                "to be one",
                warn=True,
            )
        if self.offered and not any(link.moves for route in routes for link, _ in route.steps):
            note(
                f"{self.source}: the sensor is taken to stand still; if it moves with one of "
                f"{', '.join(self.offered)}, say so, as in {hint('pose_topic', self.offered[0])}"
            )
        if not any(route.steps for route in routes):
            return None
        poses = np.zeros((len(times), 10))
        for sensor, route in enumerate(routes):
            own = times[sensors == sensor]
            position, rotation = route.at(own)
            velocity = route.velocity(own, _VELOCITY_WINDOW)
            poses[sensors == sensor] = np.hstack([position, rotation.as_quat(), velocity])
            first, last = route.span()
            if outside := int(((own < first - _HOLD) | (own > last + _HOLD)).sum()):
                note(
                    f"{self.source}: {outside} scans lie before the first pose or after the last, "
                    "and take the nearest",
                    warn=True,
                )
        note(f"{self.source}: the poses place the sensor in the frame {routes[0].world!r}")
        return poses

    def _route(self, frame: str) -> Route:
        if self.body is None:
            return Route.between(self.tree, root(self.tree, frame), frame)
        if self.in_world:
            return Route(frame, [(self.body, True)])
        mount = Route.between(self.tree, self._body_frame(self.body, frame), frame)
        if not mount.steps and self.body.child != frame:
            self.options.note(
                f"{self.source}: tf does not link the frame {frame!r} to the poses of "
                f"{self.options.pose_topic}, so they are taken as the sensor's own"
            )
        return Route(self.body.parent, [(self.body, True), *mount.steps])

    def _body_frame(self, body: Link, frame: str) -> str:
        """The frame whose poses the topic gives, or the sensor's own if tf does not link it."""
        names = [body.child]
        if not body.child:  # a PoseStamped does not say what it is the pose of
            carriers = [frame]
            for link in chain(self.tree, frame)[::-1]:
                if link.moves or link.parent == body.parent:
                    break
                carriers.append(link.parent)
            names = [str(self.options.pose_topic).strip("/"), "base_link", carriers[-1]]
        linked = (name for name in names if root(self.tree, name) == root(self.tree, frame))
        return next(linked, frame)
