"""ROS messages as arrays: the points of a scan, and poses."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from etcphd.io.lasers import beams
from etcphd.io.logs.containers import Topic, unpacked_message

SCAN_KINDS = ("sensor_msgs/LaserScan", "sensor_msgs/PointCloud2")
POSE_KINDS = (
    "geometry_msgs/PoseStamped",
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
    "nav_msgs/Odometry",
)
TF_KINDS = ("tf2_msgs/TFMessage", "tf/tfMessage")
ENCODINGS = ("ros1", "cdr")
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))


@functools.cache
def _types(encoding: str) -> Any:
    """The standard messages, whose layout is the same in every release of one ROS."""
    if encoding == "cdr":
        return get_typestore(Stores.ROS2_HUMBLE)
    store = get_typestore(Stores.ROS1_NOETIC)
    for kind in TF_KINDS:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return store


def decode(topic: Topic, data: bytes) -> Any:
    """The message as an object with ROS's field names."""
    store, kind = _types(topic.encoding), topic.kind.replace("/", "/msg/")
    if topic.encoding == "cdr":
        return store.deserialize_cdr(unpacked_message(data), kind)
    return store.deserialize_ros1(data, kind)


def stamp(message: Any) -> float:
    """The header's time in seconds."""
    return message.header.stamp.sec + message.header.stamp.nanosec / 1e9


def frame_name(name: str) -> str:
    """A frame as tf2 spells it, without tf's leading slash."""
    return name.lstrip("/")


def laser_fields(scan: Any) -> dict[str, np.ndarray]:
    """The columns of a LaserScan; a beam with no return has NaN."""
    ranges, bearings = beams(
        scan.ranges, scan.angle_min, scan.angle_increment, scan.range_min, scan.range_max
    )
    fields = {"x": ranges * np.cos(bearings), "y": ranges * np.sin(bearings), "range": ranges}
    return fields | (
        {"intensity": scan.intensities} if len(scan.intensities) == len(ranges) else {}
    )


def cloud_fields(cloud: Any) -> dict[str, np.ndarray]:
    """The columns of a PointCloud2, as views of its bytes with a row for each of its rows."""
    height, width, step = cloud.height, cloud.width, cloud.point_step
    if height * width * step > len(cloud.data) or (height * width and not step):
        raise ValueError("the cloud has fewer bytes than points")
    # Some drivers leave row_step unset, or count the whole cloud in it.
    row_step = cloud.row_step if cloud.row_step * height == len(cloud.data) else width * step
    fields = {}
    for field in cloud.fields:
        if field.datatype in _FIELD_TYPES and field.count <= 1:
            kind = "<>"[bool(cloud.is_bigendian)] + _FIELD_TYPES[field.datatype]
            fields[field.name] = (
                np.ndarray((height, width), kind, cloud.data, field.offset, (row_step, step))
                if height * width
                else np.empty(0, kind)
            )
    return fields


def transforms(message: Any) -> Iterator[tuple[str, str, float, tuple[float, ...]]]:
    """For each pose in a message: its parent frame, its own, its stamp, and x, y, z, quaternion."""
    for item in getattr(message, "transforms", [message]):
        if hasattr(item, "transform"):
            place, turn = item.transform.translation, item.transform.rotation
        else:
            pose = getattr(item.pose, "pose", item.pose)
            place, turn = pose.position, pose.orientation
        values = (place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)
        child = frame_name(getattr(item, "child_frame_id", ""))
        yield frame_name(item.header.frame_id), child, stamp(item), values
