"""A batch may be placed or sharded, inside a mesh or not."""

import subprocess
import sys
from pathlib import Path


def test_every_placement_on_three_devices():
    script = Path(__file__).with_name("placements.py")
    finished = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
