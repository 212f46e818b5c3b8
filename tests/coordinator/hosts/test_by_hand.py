"""Agents that are started by hand on several hosts, and their keys."""

import json
import sys
from pathlib import Path

from namespaces import LIVE, ipv4, ipv6
from sandbox import ROOT, eventually


def test_split_files_run_by_hand_on_their_hosts(sandbox, bed):
    events = "[[events]]\nat = 2\nleave = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    scenario = sandbox.scenario("[hosts.robot]\n[hosts.bravo]\n" + events)
    listing = dict(
        line.split() for line in sandbox("split", scenario, "-o", "fleet").stdout.splitlines()
    )
    agents = [
        bed.start_on(sandbox, address[6:11], "agent", path, "--json")
        for path, address in listing.items()
    ]
    finals = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    expected = sandbox.run(scenario, "--local")["final"]
    assert {final["id"]: final["state"] for final in finals if final["id"] != "3"} == expected
    assert (sandbox.folder / "fleet/agent-1.toml").read_text().count("tcp://") == 4


def test_strangers_can_neither_read_join_nor_stop(sandbox, bed):
    sandbox("up", sandbox.scenario("[hosts.robot]", run=LIVE), "--out", "run.sqlite")
    status = sandbox.json("status")
    address, keys = status["agents"]["1"]["address"], Path(status["keys"])
    sandbox("keygen", "other")
    # This one knows the cluster's public keys, which CURVE alone would admit.
    informed = json.loads((sandbox.folder / "other/operator.key").read_text())
    informed["public_keys"]["agent"] = json.loads((keys / "agent.key").read_text())["public_keys"][
        "agent"
    ]
    (sandbox.folder / "informed.key").write_text(json.dumps(informed))
    (sandbox.folder / "informed.key").chmod(0o600)
    intruder = [sys.executable, ROOT / "tests/support/intruder.py"]
    for key in "", "other/operator.key", "informed.key":
        assert json.loads(sandbox(address, key, command=intruder).stdout) == {
            "reads": False,
            "dialled": False,
        }
    assert json.loads(sandbox(address, keys / "observer.key", command=intruder).stdout) == {
        "reads": True,
        "dialled": False,
    }
    agent = sandbox.agents()["1"]
    assert (sorted(agent["neighbors"]), agent["counts"]["dropped_forbidden"] >= 2) == (
        ["2", "6"],
        True,
    )
    flags = [
        "--id",
        "x",
        "--state",
        0,
        "--q",
        2,
        "--r",
        1,
        "--alpha",
        1,
        "--period",
        0.1,
        "--speed",
        5,
    ]
    flags += [
        "--listen",
        f"{ipv4('laptop')}:7001",
        "--neighbor",
        address.replace("robot", ipv4("robot")),
    ]
    assert "--insecure" in sandbox.refuses("agent", *flags)
    assert "demands a key" in sandbox.refuses("agent", *flags, "--insecure")
    assert "rejects this key" in sandbox.refuses("agent", *flags, "--key", "other/agent.key")
    assert "rejects this key" in sandbox.refuses(
        "down", "--address", address, "--key", "informed.key"
    )
    assert "needs agent.key" in sandbox.refuses("agent", *flags, "--key", keys / "observer.key")
    member = sandbox.start("agent", *flags, "--key", keys / "agent.key")
    eventually(lambda: sandbox.neighbors().get("x") == ["1"])
    sandbox("leave", "x", "--address", address, "--key", keys / "operator.key")
    assert "absent" not in sandbox.finish(member).stderr
    sandbox("down")


def test_names_that_change_or_have_only_ipv6_addresses_work_by_hand(sandbox, bed):
    table = bed.folder / "hosts"
    original = table.read_text()
    scenario = sandbox.scenario(
        "[hosts.near]\n[hosts.far]", run=LIVE, graph="edges = [[1, 2]]", states="values = [1, 2]"
    )

    def start_far(host):
        table.write_text(f"{original}{ipv6('bravo')} near\n{ipv6(host)} far\n")
        if not (sandbox.folder / "fleet").exists():
            sandbox("split", scenario, "-o", "fleet")
        return bed.start_on(sandbox, host, "agent", "fleet/agent-2.toml")

    def linked(host):
        where = "--address", f"[{ipv6(host)}]:20000", "--key", "fleet/operator.key"
        asked = sandbox.start("status", "--json", *where).communicate()[0]
        return asked and json.loads(asked)["agents"].get("2", {}).get("neighbors") == ["1"]

    try:
        far = start_far("robot")
        near = bed.start_on(sandbox, "bravo", "agent", "fleet/agent-1.toml")
        eventually(lambda: linked("robot"))
        far.kill()
        far = start_far("charlie")
        eventually(lambda: linked("charlie"))
    finally:
        table.write_text(original)
    for agent in far, near:
        agent.terminate()
        sandbox.finish(agent)
