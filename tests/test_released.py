"""Whatever was written against a release still works: its names, arguments, flags and files."""

import hashlib
import json
from pathlib import Path

import pytest
from surface import surface

from etcphd.io.configs.parts import PARTS
from etcphd.io.configs.scene_file import BUILT_IN
from etcphd.io.configs.study_file import BUILT_IN_FILTERS

TESTS = Path(__file__).parent
RELEASED = json.loads((TESTS / "released/0.1.0.json").read_text())
FORMATS = json.loads((TESTS / "released/0.1.0-formats.json").read_text())


@pytest.fixture(scope="module")
def today():
    return surface()


def parse(signature):
    """The names that go by position, all names, and those that are required."""
    words = signature.split()
    names = [word.rstrip("=") for word in words]
    end = next((place for place, word in enumerate(words) if word.startswith("*")), len(words))
    required = {word for word in words if word[0] != "*" and word[-1] != "="}
    return names[:end], set(names) - {"*"}, required


def takes_every_call(old, new):
    (old_order, old_names, old_required), (order, names, required) = parse(old), parse(new)
    return order[: len(old_order)] == old_order and old_names <= names and required <= old_required


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= * c=", True),
        ("a= b= c= d= * e=", True),
        ("a d= b= * c=", False),
        ("a b * c=", False),
        ("a * b= c=", False),
        ("a b= * c= d", False),
        ("a b=", False),
    ],
)
def test_the_rule_for_arguments(new, fits):
    assert takes_every_call("a b= * c=", new) == fits


def test_every_call_is_still_taken(today):
    calls = today["calls"]
    assert not {
        name: (old, calls.get(name))
        for name, old in RELEASED["calls"].items()
        if name not in calls or not takes_every_call(old, calls[name])
    }


def test_classes_keep_their_attributes_and_ask_no_more_of_a_subclass(today):
    for name, attributes in RELEASED["attributes"].items():
        assert set(attributes) <= set(today["attributes"][name]), name
    for name, methods in RELEASED["abstract"].items():
        assert set(today["abstract"].get(name, ())) <= set(methods), name
    for name, values in RELEASED["values"].items():
        assert values.items() <= today["values"][name].items(), name


def test_every_flag_is_still_taken(today):
    for name, old in RELEASED["flags"].items():
        new = today["flags"][name]
        assert new["takes"] == old["takes"] or (old["takes"], new["takes"]) == (None, "?"), name
        assert new["required"] <= old["required"] and new["repeats"] >= old["repeats"], name
        if new["choices"] is not None:
            assert old["choices"] and set(old["choices"]) <= set(new["choices"]), name
    commands = {name.split()[0] for name in RELEASED["flags"]}
    added = today["flags"].keys() - RELEASED["flags"].keys()
    assert not [n for n in added if n.split()[0] in commands and today["flags"][n]["required"]]


def test_the_words_of_configurations_keep_their_meaning():
    for key, types in FORMATS["types"].items():
        assert types.items() <= {name: kind.__name__ for name, kind in PARTS[key].items()}.items()
    assert set(FORMATS["scenes"]) <= set(BUILT_IN)
    assert set(FORMATS["filters"]) <= set(BUILT_IN_FILTERS)


def test_the_stored_samples_that_other_tests_open_are_those_of_the_release():
    for name, digest in FORMATS["samples"].items():
        assert hashlib.sha256((TESTS / name).read_bytes()).hexdigest() == digest, name
