"""Whole studies: their files, their devices and processes, and resuming them."""

import json
import shutil
import socket
import time

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import etcphd
from etcphd.studies.checkpoint import read_checkpoint

WRONG = "'=$wrong$"
ONE_DEVICE = ("--devices", 1, "--chunk", 4)


def assert_same_runs(first, second):
    one, other = (pd.read_csv(folder / "runs.csv") for folder in (first, second))
    pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=1e-5)


def test_the_files_of_a_study(alone):
    folder, (printed, said) = alone
    runs, key = pd.read_csv(folder / "runs.csv"), "sensor.detection_probability"
    assert runs["run"].tolist() == np.repeat(np.arange(51), 6).tolist()
    gospa = runs.pivot(index=[key, "run"], columns="filter", values="gospa")
    pd.testing.assert_series_equal(gospa["matched"], gospa["twin"], check_names=False)
    assert gospa["matched"][0.95].mean() < 0.7 * gospa["matched"][0.5].mean()
    assert gospa["matched"][0.95].nunique() > 40

    summary = pd.read_csv(folder / "summary.csv").set_index([key, "filter"]).loc[0.95, WRONG]
    paired = (gospa[WRONG] - gospa["matched"])[0.95].dropna()
    for name, sample in (("gospa", gospa[WRONG][0.95].dropna()), ("gospa_difference", paired)):
        low, high = scipy.stats.ttest_1samp(sample, 0).confidence_interval()
        assert (summary[name], summary[f"{name}_ci"]) == pytest.approx(
            ((low + high) / 2, (high - low) / 2)
        )
    curves = pd.read_csv(folder / "curves.csv").groupby([key, "filter"])["gospa"].mean()
    assert curves[0.95, WRONG] == pytest.approx(summary["gospa"])

    record = json.loads((folder / "study.json").read_text())
    assert record["seed"] == 5 and record["versions"]["etcphd"] == etcphd.__version__
    assert etcphd.load_study(folder / "study.toml").cutoff == 3
    assert (folder / "summary.png").stat().st_size and (folder / "curves.png").stat().st_size
    assert f"{summary['gospa']:.3f} ± " in printed
    assert "device: cpu" in said and "of 102 runs" in said


def test_a_failed_run_is_counted_and_named(alone):
    folder, (_, said) = alone
    runs = pd.read_csv(folder / "runs.csv").query("filter == 'matched'")
    failed = runs[runs["failure"].notna()]
    assert 0 < len(failed) < 20 and failed["gospa"].isna().all()
    assert runs["gospa"].isna().sum() == len(failed) == failed["failed_scan"].notna().sum()
    assert pd.read_csv(folder / "summary.csv")["failed"].sum() == 3 * len(failed)
    assert f"matched: {len(failed)} of 102 runs failed" in said
    assert f"(run {failed['run'].iloc[0]}" in said and "raise scene.points" in said


def test_two_devices_and_another_chunk_give_the_same_runs(command, alone):
    command.finish(command.start("two", "--runs", 51, "--devices", 2, "--chunk", 7))
    assert_same_runs(alone[0], command.folder / "two")
    assert len(json.loads((command.folder / "two" / "study.json").read_text())["devices"]) == 2


def test_a_killed_study_resumes_to_the_same_table(command, alone):
    process = command.start("killed", "--runs", 100_000, *ONE_DEVICE)
    folder, deadline = command.folder / "killed", time.monotonic() + 300
    checkpoint = folder / "checkpoint.npz"
    try:
        while not (checkpoint.exists() and len(read_checkpoint(checkpoint)[1].status)):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
    finally:
        process.kill()
        process.communicate()
    done = len(read_checkpoint(checkpoint)[1].status)
    assert 0 < done < 102 and not (folder / "runs.csv").exists()
    shutil.copytree(folder, command.folder / "hosts")

    _, said = command.finish(command.start("killed", "--runs", 51, *ONE_DEVICE))
    assert f"resuming after {done}" in said
    for name in ("runs.csv", "summary.csv", "curves.csv"):
        assert (folder / name).read_bytes() == (alone[0] / name).read_bytes()

    # Two processes take up the same checkpoint; the second has no folder of its own.
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = ("--runs", 51, "--devices", 1, "--chunk", 3, "--coordinator", address)
    _, said = command.finish(
        command.start("hosts", *options, "--processes", 2, "--process-id", 0),
        command.start("unused", *options, "--processes", 2, "--process-id", 1),
    )
    assert f"devices: 2, resuming after {done}" in said
    assert_same_runs(alone[0], command.folder / "hosts")
    assert not (command.folder / "unused").exists()


def test_another_study_is_refused_and_leaves_the_folder_alone(command, alone, float32):
    folder, before = alone[0], (alone[0] / "checkpoint.npz").read_bytes()
    changes = {"study.seed": "seed was 5", "filters.twin.clutter.rate": "twin.clutter.rate was 1.5"}
    for key, words in changes.items():
        with pytest.raises(etcphd.InputError, match=words):
            etcphd.run_study(etcphd.load_study(command.scene, {key: 2}), 51, out=folder)
    with pytest.raises(etcphd.InputError, match="holds 51 runs already"):
        etcphd.run_study(etcphd.load_study(command.scene), 50, out=folder)
    assert (folder / "checkpoint.npz").read_bytes() == before
