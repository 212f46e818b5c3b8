"""The Python API, the formats that leave lqmesh, and its limits."""

import json
import os
import subprocess
import sys
import tomllib

import control
import jsonschema
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal

import doc_examples
import lqmesh
import oracle
from lqmesh.cli import main
from sandbox import CONFIGS, PAPER, need

WEIGHTS = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1}


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(6),
        oracle.adjacency(6, oracle.RING),
        nx.laplacian_matrix(nx.cycle_graph(6)),
        oracle.RING,
        np.array(oracle.RING),
        {"kind": "ring", "size": 6},
    ],
)
def test_a_scenario_from_objects(graph, tmp_path):
    scenario = lqmesh.make_scenario(graph, np.array(oracle.X0), duration=np.float32(1), **WEIGHTS)
    found = lqmesh.read(lqmesh.simulate(scenario, tmp_path / "sim.sqlite").recording)
    np.testing.assert_allclose(
        found.x[..., 0], oracle.trajectory(oracle.X0, oracle.RING, 10), atol=1e-12
    )


def test_mistakes_raise_input_errors_and_doubts_warn():
    with pytest.raises(lqmesh.InputError, match="did you mean 'duration'"):
        lqmesh.make_scenario(nx.path_graph(2), [1, 2], duraton=1, **WEIGHTS)
    with pytest.raises(lqmesh.InputError, match="symmetrize"):
        lqmesh.make_scenario(nx.DiGraph([(1, 2)]), [1, 2], **WEIGHTS)
    with pytest.warns(UserWarning, match="not connected"):
        scenario = lqmesh.make_scenario(
            nx.empty_graph([(0, 0), (0, 1)]), {(0, 1): 2, (0, 0): 1}, **WEIGHTS
        )
    assert scenario.states.tolist() == [[1], [2]]


@pytest.mark.parametrize("system", [control.ss, scipy.signal.StateSpace])
def test_plants_take_state_space_objects(system):
    matrices = [[0, 1], [0, 0]], [[0], [1]], np.eye(2), [[0], [0]]
    keys = {"q": 1, "r": 1, "alpha": 0.1, "period": 0.1}
    found = lqmesh.analyze(
        lqmesh.make_scenario(nx.path_graph(2), np.eye(2), plant=system(*matrices), **keys)
    )
    np.testing.assert_allclose(found.K1, [[-0.84096622, -1.54071095]], atol=1e-8)
    with pytest.raises(lqmesh.InputError, match="discrete time"):
        lqmesh.make_scenario(nx.path_graph(2), np.eye(2), plant=system(*matrices, dt=0.1), **keys)


@pytest.mark.parametrize("page", ["python", "theory", "agents"])
def test_the_snippets_of_the_docs_run_with_no_main_guard_beside_an_agent_py(sandbox, page):
    (sandbox.folder / "agent.py").write_text("raise SystemExit('the wrong agent')")
    (sandbox.folder / "configs").symlink_to(CONFIGS)
    code = "\n".join(doc_examples.blocks(f"docs/{page}.md", "python"))
    (sandbox.folder / "snippets.py").write_text(code)
    assert sandbox("snippets.py", command=[sys.executable]).stdout


def test_the_api_works_in_a_jupyter_kernel(sandbox):
    cell = f"import lqmesh; print(lqmesh.run(lqmesh.load_scenario({str(PAPER)!r})).consensus_time)"
    client = (
        "from jupyter_client import KernelManager\n"
        "manager = KernelManager(transport='ipc', connection_file='kernel.json')\n"
        "manager.start_kernel(); client = manager.client(); client.start_channels(); client.wait_for_ready()\n"
        f"client.execute_interactive({cell!r}); manager.shutdown_kernel()"
    )
    sandbox.env |= {"IPYTHONDIR": str(sandbox.folder), "JUPYTER_RUNTIME_DIR": str(sandbox.folder)}
    assert sandbox("-c", client, command=[sys.executable]).stdout.strip() == "18.4"


def test_every_export_holds_the_same_numbers_and_keeps_ids_as_text(sandbox):
    ids = ["=1+1", "../x", "<b>"]
    graph = f"edges = {json.dumps([ids[:2], ids[1:]])}"
    sandbox(
        "simulate",
        sandbox.scenario(
            '[[events]]\nat = 1\nkill = "=1+1"', graph=graph, states="values = [1, 2, 6]"
        ),
        "--out",
        "run.sqlite",
    )
    for suffix in "csv", "npz", "mat", "parquet":
        sandbox("export", "run.sqlite", "-o", f"run.{suffix}")
    expected = oracle.trajectory([1, 2, 6], [(0, 1), (1, 2)], 9)
    archive, matlab = (
        np.load(sandbox.folder / "run.npz"),
        scipy.io.loadmat(sandbox.folder / "run.mat", squeeze_me=True),
    )
    for arrays in archive, matlab:
        assert list(arrays["ids"]) == ids
        np.testing.assert_allclose(np.squeeze(arrays["x"])[:10], expected, atol=1e-12)
        assert np.isnan(arrays["x"][10, 0])
    frame = lqmesh.read(sandbox.folder / "run.sqlite").dataframe()
    pd.testing.assert_frame_equal(pd.read_parquet(sandbox.folder / "run.parquet"), frame)
    table = pd.read_csv(sandbox.folder / "run.csv")
    pd.testing.assert_frame_equal(table.replace("'=1+1", "=1+1"), frame, rtol=1e-14)
    assert "10,1.0,../x,evicted,'=1+1,closed" in sandbox("export", "run.sqlite", "--events").stdout
    names = {
        line.split()[0]
        for line in sandbox("split", "scenario.toml", "-o", "fleet").stdout.splitlines()
    }
    assert names == {"fleet/agent-_1_1.toml", "fleet/agent-___x.toml", "fleet/agent-_b_.toml"}


def test_set_changes_any_key(sandbox):
    changes = [
        "control.q=8",
        "graph.kind=star",
        "agents.2.r=3",
        "events[1].at=2.5",
        "states.random={seed=1}",
    ]
    found = sandbox.json(
        "check", CONFIGS / "plug-and-play.toml", *(f"--set={change}" for change in changes)
    )["scenario"]
    assert (found["control"]["q"], found["agents"], found["events"][0]["at"]) == (
        8,
        {"2": {"r": 3}},
        2.5,
    )
    assert {edge[0] for edge in found["graph"]["edges"]} == {"1"}
    assert "did you mean 'alpha'" in sandbox.refuses("check", PAPER, "--set", "control.alpa=1")
    assert "KEY=VALUE" in sandbox.refuses("check", PAPER, "--set", "q")
    assert "no such table or item" in sandbox.refuses("check", PAPER, "--set", "control.q.x=1")


def test_the_json_schema_fits_every_example_and_not_a_typo(sandbox):
    validator = jsonschema.Draft202012Validator(json.loads(sandbox("schema").stdout))
    for path in CONFIGS.glob("*.toml"):
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid(tomllib.loads(PAPER.read_text().replace("size", "sise")))


def test_every_command_has_an_example():
    assert [
        name for name, command in main.commands.items() if f"lqmesh {name}" not in command.help
    ] == []


def test_what_is_over_a_limit_is_refused_at_once(sandbox):
    many = sandbox.scenario(graph='kind = "ring"\nsize = 5000', states="random = {}")
    assert "lqmesh simulate" in sandbox.refuses("run", many)
    assert "its disk has" in sandbox.refuses("run", PAPER, "--duration", 1e13)
    assert "at most 4096" in sandbox.refuses(
        "run", sandbox.scenario(states="random = { size = 5000 }")
    )


def test_a_failed_start_gives_back_the_recording_that_it_would_replace(sandbox):
    (sandbox.folder / "run.sqlite").write_text("precious")
    sandbox.refuses(
        "run", sandbox.scenario('[agents.1]\nlaw = "absent:Law"'), "--out", "run.sqlite", "--force"
    )
    assert (sandbox.folder / "run.sqlite").read_text() == "precious"
    assert len(list(sandbox.folder.iterdir())) == 2


def test_a_full_disk_ends_the_recording_and_not_the_run(sandbox):
    need(os.geteuid() == 0, "root, to mount a small disk")
    disk = sandbox.folder / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", disk], check=True)
    try:
        launcher = sandbox.start(
            "run", CONFIGS / "live.toml", "--speed", "max", "--out", disk / "run.sqlite", "--json"
        )
        assert "the agents go on" in next(line for line in launcher.stderr if "ends here" in line)
        recorded = sandbox.recorded_steps(disk / "run.sqlite")
        launcher.terminate()
        summary = json.loads(sandbox.finish(launcher).stdout)
        assert summary["periods"] > recorded > 0
        assert (summary["agents"], summary["recording_complete"]) == (6, False)
        assert sandbox.json("verify", disk / "run.sqlite")["steps"] > 0
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
