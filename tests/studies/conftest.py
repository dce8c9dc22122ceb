"""One tiny study, run through the command in processes of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import etcphd

# It lies on a map, and its room for points is so tight that a few runs overflow it.
TINY = """
[region]
low = [6499980, 419980]
high = [6500020, 420020]
[objects]
type = "gaussian"
[sensor]
detection_probability = 0.9
[clutter]
rate = 1.5
[birth]
rate = 0.1
initial = 1
[capacity]
objects = 12
components = 32
[scene]
scans = 6
points = 6
objects = [{position = [6500000, 420000], velocity = [1, 0]}, {position = [6500005, 420009]}]
[filters.matched]
[filters."=$wrong$"]
motion.acceleration_noise = 8
[filters.twin]
[grid]
sensor.detection_probability = [0.5, 0.95]
[study]
cutoff = 3
seed = 5
"""


class Command:
    """Starts `etcphd study` on the tiny scene, with one compilation cache for all its runs."""

    def __init__(self, folder: Path):
        self.folder, self.scene = folder, folder / "tiny.toml"
        self.scene.write_text(TINY)
        proxies = {name for name in os.environ if name.lower().endswith("_proxy")}
        self.environment = {k: v for k, v in os.environ.items() if k not in proxies} | {
            "ETCPHD_CACHE": str(folder / "cache"),
            "PYTHONPATH": str(Path(etcphd.__file__).parents[1]),
        }

    def start(self, out, *options, script=None):
        program = ["-m", "etcphd"] if script is None else [script.__file__]
        command = [sys.executable, *program, "study", "--scene", self.scene, "--device", "cpu"]
        command += ["--out", self.folder / out, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(list(map(str, command)), env=self.environment, **pipes)

    @staticmethod
    def finish(*processes, code=0):
        try:
            printed = [process.communicate(timeout=400) for process in processes]
        finally:
            for process in processes:
                process.kill()
        assert [process.returncode for process in processes] == [code] * len(processes), printed
        return printed[0]


@pytest.fixture(scope="session")
def command(tmp_path_factory):
    return Command(tmp_path_factory.mktemp("studies"))


@pytest.fixture(scope="session")
def alone(command):
    """The folder and the messages of 51 runs on one device, left alone."""
    printed = command.finish(command.start("alone", "--runs", 51, "--devices", 1, "--chunk", 4))
    return command.folder / "alone", printed
