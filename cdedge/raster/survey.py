"""The findings that `plan_scene` leaves in a scene, as a value of their own."""

from dataclasses import dataclass

from cdedge.raster.scene import Scene


@dataclass(frozen=True)
class Survey:
    scene: Scene
    shift: tuple[float, float] | None
    seen_values: tuple[str, ...]


def survey_scene(scene: Scene, coregister: bool) -> Survey:
    return Survey(scene.coregistered() if coregister else scene, scene.shift, scene.seen_values)
