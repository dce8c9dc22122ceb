"""The garbage collector belongs to the process, and is only borrowed."""

import gc
import subprocess
import sys

import pytest

from etcphd.runtime.collector import collector_paused


def test_the_collector_is_left_as_it_was_found():
    frozen = gc.get_freeze_count()
    with pytest.raises(KeyError), collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled() and (frozen or not gc.get_freeze_count())


def test_importing_makes_no_full_search_and_thaws_nothing_of_the_callers():
    code = (
        "import gc; own = []; gc.freeze(); import etcphd;"
        "print(gc.isenabled(), gc.get_stats()[2]['collections'],"
        "any(each is own for each in gc.get_objects()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True 0 False\n"
