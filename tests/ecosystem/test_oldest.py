"""What we accept, what CI runs and what the manual says are the same versions."""

import tomllib

from packaging.requirements import Requirement
from packaging.version import Version

from tests.support.servers import ROOT


def test_each_floor_is_pinned_and_documented():
    lines = (ROOT / "requirements/oldest.txt").read_text().splitlines()
    pins = {each.name: each.specifier for each in map(Requirement, lines)}
    page = (ROOT / "docs/versions.md").read_text().lower()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for ours in map(Requirement, project["dependencies"]):
        (floor,), (pin,) = ours.specifier, pins[ours.name]
        assert Version(floor.version) == Version(pin.version), ours
        assert f"| {ours.name} | {floor.version} |" in page
    for extra in project["optional-dependencies"].values():
        for ours in map(Requirement, extra):
            (pin,) = pins[ours.name]
            assert pin.version in ours.specifier
