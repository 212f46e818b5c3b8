"""The fixtures that earlier releases made, and a comparison that lets results gain keys."""

import json

import pytest

from sandbox import ROOT

RELEASE = ROOT / "tests/compatibility/49e8927"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


def assert_holds(found, expected, where=""):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}.{key}")
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_holds(ours, theirs, where)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-11, abs=1e-12), where
    else:
        assert found == expected, where
