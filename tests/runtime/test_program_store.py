"""The folder of compiled programs is reused and bounded, and can cost nothing but time."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

from etcphd.cli.common import cache_folder
from etcphd.runtime import cache_folder as entries
from etcphd.runtime import program_store
from etcphd.runtime.packing import Packed

posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")


@pytest.fixture
def folder(tmp_path):
    with program_store.programs_kept_in(tmp_path):
        yield tmp_path


def doubled(size):
    """Run as a new process would, and say whether it had to trace."""
    traces = []

    def double(values):
        traces.append(size)
        return (2 * values,)

    given = Packed.of(np.arange(float(size)))
    program = program_store.prepare(double, given.packing)
    found = Packed(program.results[0], program.call(given.words)[0]).tree()
    np.testing.assert_array_equal(found, 2 * np.arange(size))
    return bool(traces)


@pytest.fixture
def squared(folder):
    """The same for a program that JAX looks up by tracing it: whether it had to compile."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    hits = []

    def note(event, **details):
        hits.append(event.endswith("cache_hits"))

    def run(size):
        hits.clear()
        found = jax.jit(lambda values: jnp.square(values))(np.arange(float(size)))
        np.testing.assert_array_equal(found, np.arange(size) ** 2)
        return not any(hits)

    jax.monitoring.register_event_listener(note)
    yield run
    jax.monitoring.unregister_event_listener(note)


@pytest.fixture(params=["by structure", "by tracing"])
def compiles(request, folder):
    program_store.jit(abs).lower(1.0)  # the probes of the compiler's options are not kept
    for path in folder.iterdir():
        path.unlink()
    return doubled if request.param == "by structure" else request.getfixturevalue("squared")


def test_the_least_recently_used_program_goes_first(folder, compiles, monkeypatch):
    monkeypatch.setattr(entries, "_MOST_KEPT", 2)
    (folder / "notes.txt").write_text("not a program")
    compiled = []
    for size in (1, 2, 1, 3, 1, 2):
        compiled.append(compiles(size))
        for path in folder.iterdir():  # a clock's tick may be longer than this loop's
            os.utime(path, (0, path.stat().st_mtime - 10))
    assert compiled == [True, True, False, True, False, True]
    assert sorted(path.suffix for path in folder.iterdir()) == [".program", ".program", ".txt"]


def test_a_changed_bit_or_a_short_file_is_compiled_again(folder, compiles):
    compiles(1)
    (path,) = folder.iterdir()
    for share in np.linspace(0, 0.999, 8):
        content = bytearray(path.read_bytes())
        content[int(share * len(content))] ^= 4
        path.write_bytes(content if share else content[:100])
        assert [compiles(1), compiles(1)] == [True, False]


def test_another_processor_or_jaxlib_has_its_own_programs(compiles, monkeypatch):
    assert [compiles(1), compiles(1)] == [True, False]
    monkeypatch.setattr(entries, "processor", lambda: "without AVX")
    assert compiles(1)
    monkeypatch.setattr(jaxlib, "__version__", "99")
    assert compiles(1)


def test_a_setting_that_changes_the_program_changes_the_key(folder):
    doubled(1)
    with jax.default_matmul_precision("bfloat16"):
        assert doubled(1)


def test_a_folder_that_has_gone_costs_time_alone(folder, compiles):
    folder.rmdir()
    assert compiles(1) and compiles(1)


@posix
def test_an_entry_that_others_can_write_is_not_run(folder, compiles):
    compiles(1)
    next(folder.iterdir()).chmod(0o666)
    assert compiles(1)


@posix
def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ETCPHD_CACHE", str(tmp_path))
    assert cache_folder() == tmp_path
    tmp_path.chmod(0o777)
    assert cache_folder() is None and "warning" in capsys.readouterr().err


# A kernel stays in the process that compiled it, so the fault shows in the next one alone.
STARTS = """
import pathlib, sys, jax, numpy as np
from etcphd.runtime import program_store
from etcphd.runtime.packing import Packed

given = Packed.of(np.arange(3.0))
for folder in sys.argv[1:]:
    jax.clear_caches()
    with program_store.programs_kept_in(pathlib.Path(folder)):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        program = program_store.prepare(lambda x: (jax.numpy.sin(x).sum(),), given.packing)
        print(Packed(program.results[0], program.call(given.words)[0]).tree())
    for entry in pathlib.Path(folder).iterdir() if folder == "evicted" else ():
        entry.unlink() if b"numpy" in entry.read_bytes() else None
"""


def test_jaxs_own_cache_and_an_evicted_entry_spoil_no_later_start(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    for name in ("first", "second", "evicted"):
        (tmp_path / name).mkdir()
    for folders in (["first", "second", "evicted", "./evicted/../evicted"], ["second", "evicted"]):
        command = [sys.executable, "-c", STARTS, *folders]
        finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        found = np.array(finished.stdout.split(), float)
        assert found == pytest.approx([np.sin(1) + np.sin(2)] * len(folders)), finished.stderr
