"""Scene files: a tracker's configuration, which is the true model, and a [scene] table."""

from importlib import resources
from os import PathLike
from pathlib import Path

from etcphd.errors import InputError
from etcphd.io.configs.config import (
    Overrides,
    Table,
    build,
    build_tracker,
    check_keys,
    override,
    read_toml,
    suggestion,
)
from etcphd.simulation.scene import Scene, ScriptedObject

BUILT_IN = ("crossing", "parallel", "many", "low_detection", "bursty", "3d", "ring10")
STUDY_TABLES = ("filters", "grid", "study")
_SCENE_KEYS = ("scans", "period", "objects", "poses", "points", "alive", "lives")


def load_scene(source: str | PathLike, overrides: Overrides = None) -> Scene:
    """A built-in scene, or the one that a TOML file describes.

    Args:
        source: A file, or "crossing", "parallel", "many", "low_detection", "bursty", "3d" or
            "ring10".
        overrides: New values for dotted keys, such as `{"clutter.rate": 20, "scene.scans": 50}`.
    """
    table = read_toml(scene_path(source))
    try:
        return build_scene(override(table, overrides))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def scene_path(source: str | PathLike) -> Path:
    """The file of a built-in scene, or `source` itself."""
    if source in BUILT_IN:
        return Path(str(resources.files("etcphd.simulation") / "scenes" / f"{source}.toml"))
    path = Path(source)
    if not path.exists() and not path.suffix:
        raise InputError(f"no scene or file is named {source}{suggestion(path.name, BUILT_IN)}")
    return path


def model_table(table: Table) -> Table:
    """The part of a scene file that configures a tracker."""
    return {key: value for key, value in table.items() if key not in ("scene", *STUDY_TABLES)}


def build_scene(table: Table) -> Scene:
    """The scene that a file's table describes."""
    settings = table.get("scene")
    if not isinstance(settings, dict):
        raise InputError("a scene needs a [scene] table with its length, such as scene.scans = 50")
    check_keys(settings, _SCENE_KEYS, "scene.")
    settings = dict(settings)
    scripts = settings.get("objects")
    if scripts is not None:
        if not isinstance(scripts, list) or not all(isinstance(each, dict) for each in scripts):
            raise InputError("scene.objects must be a list of tables, each under [[scene.objects]]")
        settings["objects"] = [
            build(ScriptedObject, script, f"scene.objects.{index}.")
            for index, script in enumerate(scripts)
        ]
    if "scans" not in settings:
        raise InputError("scene.scans is missing")
    model = build_tracker(model_table(table))
    try:
        return Scene(model, **settings)
    except InputError as error:
        raise InputError(str(error).replace("Scene.", "scene.")) from None
