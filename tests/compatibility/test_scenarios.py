"""Scenarios and agents' files of earlier releases give the same numbers."""

import json
from dataclasses import asdict

import pytest

import lqmesh
from releases import EXPECTED, RELEASE, assert_holds


def scenario(name):
    return RELEASE / "scenarios" / f"{name}.toml"


@pytest.mark.parametrize("name", EXPECTED["summaries"])
def test_a_scenario_runs_as_it_did(sandbox, name):
    assert_holds(sandbox.run(scenario(name)), EXPECTED["summaries"][name])


@pytest.mark.filterwarnings("ignore:a simulation leaves out")
@pytest.mark.parametrize("name", EXPECTED["summaries"])
def test_a_scenario_is_simulated_and_predicted_as_it_was(name, tmp_path):
    loaded = lqmesh.load_scenario(scenario(name))
    assert_holds(asdict(lqmesh.simulate(loaded, tmp_path / "run")), EXPECTED["summaries"][name])
    numbers = {key: value for key, value in EXPECTED["analyses"][name].items() if key != "notes"}
    assert_holds(asdict(lqmesh.analyze(loaded)), numbers)


@pytest.mark.parametrize("name", ["every-event", "diffusive"])
def test_agents_files_run_as_they_did(sandbox, name):
    paths = sorted((RELEASE / "agents" / name).glob("*.toml"))
    agents = [sandbox.start("agent", path, "--json") for path in paths]
    ends = [json.loads(out) for agent in agents if (out := agent.communicate(timeout=100)[0])]
    final = {end["id"]: end["state"] for end in ends if end["period"] == 30}
    assert final == EXPECTED["summaries"][name]["final"]
