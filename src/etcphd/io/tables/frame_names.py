"""A column `frame_id`, which is a scan number in some files and a sensor's frame in ROS."""

import numpy as np

from etcphd.io.tables.headers import Columns, split_header
from etcphd.io.tables.sources import Table


def set_aside_frame_names(table: Table, columns: Columns) -> None:
    """Take the role of `scan` from a column of names; if they take turns, they are sensors."""
    at = columns.index.get("scan")
    if at is None or split_header(columns.headers[at])[0] not in ("frame", "frameid"):
        return
    (array,) = table.first([at])
    cells, codes = table.cells(at, array, np.zeros(len(array), np.int64)).distinct()
    if not np.isnan(cells.numbers(strict=False)).all():
        return
    columns.index["frame names"] = columns.index.pop("scan")
    columns.add(["scan"])
    del columns.index["frame names"]
    if not columns.index.keys() & {"scan", "time", "date"}:
        columns.index["scan"] = at  # nothing else could order the rows, so its cells are at fault
    elif not cells.blank().any() and np.count_nonzero(np.diff(codes)) >= len(cells.array):
        columns.index.setdefault("sensor", at)
