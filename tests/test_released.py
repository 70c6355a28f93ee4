"""Programs that were written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests import released

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.fixture(scope="module")
def current():
    return released.surface()


def test_every_name_and_flag_is_still_there(current):
    assert not RELEASED.keys() - current.keys()


def test_no_named_tuple_changes_its_fields(current):
    for name in (name for name in RELEASED if name.endswith("._fields")):
        assert current[name] == RELEASED[name], name


def test_every_choice_is_still_offered(current):
    for name in (name for name in RELEASED if " " in name):
        assert set(RELEASED[name]) <= set(current[name]), name


def test_every_call_still_binds_as_it_did(current):
    for name, before in RELEASED.items():
        if " " in name or name.endswith("._fields"):
            continue
        positional = [x for x in before if not x.startswith("*")]
        assert current[name][: len(positional)] == positional, name
        assert set(before) <= set(current[name]), name
        assert all("=" in x for x in set(current[name]) - set(before)), name
