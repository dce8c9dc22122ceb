"""Timing whole processes. It needs Linux, to pin them to cores."""

import os
import subprocess
import sys
import tempfile

import etcphd

_LAUNCHER = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, map(int, sys.argv[1].split(",")))
code = subprocess.run([sys.executable, *sys.argv[2:]]).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(code != 0)
"""


def launch(command, cores, may_fail=False, **variables):
    """Run Python on some cores: its output, its CPU seconds, and its peak memory in MB.

    A command that `may_fail`, and does, has its errors for output.
    """
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        # A small launcher, because a child's peak memory starts at that of its parent.
        arguments = [
            sys.executable,
            "-c",
            _LAUNCHER,
            ",".join(map(str, allowed)),
            *map(str, command),
        ]
        failed = subprocess.run(arguments, stdout=output, stderr=errors, env=environment).returncode
        output.seek(0), errors.seek(0)
        if failed and not may_fail:
            sys.exit(errors.read())
        *lines, last = output.read().splitlines()
        said = errors.read() if failed else "\n".join(lines)
    return said, *map(float, last.split())


def track_command(folder, tracker, recording, *flags, cores=1, cache="cache"):
    """The CPU seconds and the peak MB of `etcphd track`, with its files and cache in `folder`."""
    config, scans = folder / "tracker.toml", folder / "scans.csv"
    etcphd.save_config(config, tracker)
    etcphd.write_scans(scans, recording)
    command = ["-m", "etcphd", "track", scans, "--config", config, "--out", folder / "tracks.csv"]
    return launch([*command, *flags], cores, ETCPHD_CACHE=str(folder / cache))[1:]
