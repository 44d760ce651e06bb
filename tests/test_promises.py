"""Programs written against a release keep working, and the files that it saved still open."""

import inspect
import json
from pathlib import Path

import pytest

import momineq as mi

DATA = Path(__file__).parent / "data"
RELEASED = {
    (release, path): entry
    for release in ("c091181", "87903d9", "180f427")
    for path, entry in json.loads((DATA / f"released_interface_{release}.json").read_text()).items()
}
# Arguments whose new default does what the released one did, on every released model.
NEW_DEFAULTS = [
    ("MomentInequalityModel.fit", "method"),
    *(("event_study_bounds", name) for name in ("pre", "post", "M")),
]


def find(path):
    found = mi
    for name in path.split("."):
        found = getattr(found, name)
    return found


@pytest.mark.parametrize(("release", "path"), RELEASED)
def test_released_names_take_the_released_arguments(release, path):
    found = find(path)
    released = RELEASED[release, path]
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
    assert {path.split(".")[0] for _, path in RELEASED} <= set(mi.__all__)


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")  # a file repeats its fit's warnings
@pytest.mark.parametrize("path", sorted(DATA.glob("version_1_*.json")), ids=lambda path: path.stem)
def test_released_files_open_whole(path, tmp_path):
    """Each shows the table that the release showed, and loses nothing when saved again."""
    loaded = mi.load(path)
    assert loaded.summary().as_csv() == path.with_suffix(".csv").read_bytes().decode()
    if (text := path.with_suffix(".txt")).exists():
        assert loaded.summary().as_text() + "\n" == text.read_text()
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
