"""Time and memory for scans of 60,000 points, through the command and on one core.

python experiments/raw/dense_clouds.py [--scans 600]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import raw_scenes

import etcphd

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from launching import launch


def write(path, scans):
    """The scans as Parquet, one at a time, so that this process stays small."""
    writer = None
    for number, points in enumerate(scans):
        columns = dict(zip("xyz", points.T.astype(np.float32), strict=False))
        table = pa.table({"time": np.full(len(points), raw_scenes.PERIOD * number), **columns})
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=["time"])
        writer.write_table(table)
    writer.close()


def command(scans, size, folder):
    """Run `etcphd track` with an empty cache; its processor seconds, GB and last line."""
    arguments = ["-m", "etcphd", "track", scans, "--object-size", size]
    said, seconds, megabytes = launch(
        [*arguments, "--out", folder / "tracks.csv"],
        cores=1,
        may_fail=True,
        ETCPHD_CACHE=tempfile.mkdtemp(dir=folder),
    )
    return seconds, megabytes / 1000, said.strip().rpartition("\n")[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=600)
    count = parser.parse_args().scans
    with tempfile.TemporaryDirectory() as name:
        folder, scans = Path(name), Path(name) / "scans.parquet"
        clouds, centres = raw_scenes.lidar_scans(0, count)
        write(scans, clouds)
        seconds, memory, _ = command(scans, 0.6, folder)
        tracks = etcphd.read_tracks(folder / "tracks.csv")
        gaps = np.linalg.norm(centres[tracks.scan] - tracks.position[:, None, :2], axis=2)
        print(
            f"lidar: {count / seconds:.1f} scans a second in {memory:.2f} GB; "
            f"{len(tracks) / count:.2f} tracks a scan for {centres.shape[1]} people, "
            f"{np.mean(gaps.min(axis=1) < 0.3):.1%} within 0.3 m; {len(set(tracks.id))} labels"
        )
        for dim, side in ((2, 100), (2, 1000), (3, 100), (3, 20)):
            write(scans, np.random.default_rng(0).uniform(0, side, (10, 60_000, dim)))
            seconds, memory, said = command(scans, 0.6, folder)
            print(
                f"even scatter over {side} m in {dim}-D: {seconds:.1f} s, {memory:.2f} GB: {said}"
            )


if __name__ == "__main__":
    main()
