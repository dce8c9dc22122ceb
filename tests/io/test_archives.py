"""A changed byte in a checkpoint is either harmless or named as damage."""

from pathlib import Path

import pytest

from etcphd.errors import InputError
from etcphd.io.checkpoints.fit_checkpoint import FitCheckpoint
from etcphd.studies.checkpoint import read_checkpoint

READERS = {"learning": lambda path: FitCheckpoint(path).load({}), "studies": read_checkpoint}


@pytest.mark.parametrize("folder", READERS)
def test_no_changed_byte_of_the_headers_escapes_as_another_error(folder, tmp_path):
    whole = (Path(__file__).parents[1] / folder / "checkpoint_v1.npz").read_bytes()
    path, refused = tmp_path / "changed.npz", 0
    for place in range(-200, 200):
        changed = bytearray(whole)
        changed[place] ^= 1
        path.write_bytes(changed)
        try:
            READERS[folder](path)
        except InputError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > 100
