"""Programs written against a release keep working, and the files that it saved still open."""

import inspect
import json
from pathlib import Path

import pytest

import momineq as mi

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "released_interface.json").read_text())  # written by c091181
# Arguments whose new default does what the released one did, on every released model.
NEW_DEFAULTS = [("MomentInequalityModel.fit", "method")]


def find(path):
    found = mi
    for name in path.split("."):
        found = getattr(found, name)
    return found


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_take_the_released_arguments(path):
    found, released = find(path), RELEASED[path]
    for base in released.get("bases", ()):
        assert base in [each.__name__ for each in found.__mro__]
    if "arguments" not in released:
        return
    now = inspect.signature(found).parameters
    for place, (name, kind, default) in enumerate(released["arguments"]):
        assert now[name].kind.name == kind
        assert repr(now[name].default) == default or (path, name) in NEW_DEFAULTS
        if kind == "POSITIONAL_OR_KEYWORD":
            assert list(now).index(name) == place
    for name in now.keys() - {name for name, _, _ in released["arguments"]}:
        assert now[name].default is not inspect.Parameter.empty


def test_the_public_names_are_all_there():
    assert {path.split(".")[0] for path in RELEASED} <= set(mi.__all__)


@pytest.mark.parametrize("kind", ["fit", "likelihood", "numerical_bootstrap"])
def test_released_files_open_whole(kind, tmp_path):
    """Each shows the table that the release showed, and loses nothing when saved again."""
    path = DATA / f"version_1_{kind}.json"
    loaded = mi.load(path)
    assert loaded.summary().as_csv() == path.with_suffix(".csv").read_bytes().decode()
    loaded.save(tmp_path / "again.json")
    assert_holds(
        *(json.loads(each.read_text())["contents"] for each in (tmp_path / "again.json", path))
    )


def assert_holds(new, old):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old
