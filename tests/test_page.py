"""The live page in a real browser, the terminal view and the report."""

import asyncio
import os
import pty
import re
import signal
import sys
import urllib.error
import urllib.request

import numpy as np
import psutil
import pytest
from bokeh.util.token import generate_jwt_token
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import browser
import guides
from lab import CONFIGS, PAPER, eventually, need
from lqmesh.recording.format import Agent, Block
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import NewRecording, Writer
from lqmesh.views.data.traces import trace

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture
def chromium():
    need(browser.available(), "chromium and chromedriver")
    opened = browser.Browser()
    yield opened
    opened.close()


def url_in(text):
    return re.search(r"http://\S+", text)[0]


def test_the_page_follows_a_live_run_and_kills_and_spawns(lab, chromium):
    page = chromium
    page.open(
        url_in(
            lab("up", CONFIGS / "live.toml", "--out", "run.sqlite", "--view", "--control").stderr
        )
    )
    first = eventually(lambda: page.get("time", "value"))
    eventually(lambda: page.get("time", "value") > first + 3)
    page.select("3")
    assert str(lab.agents()["3"]["pid"]) in page.text("details")
    page.click("Kill")
    eventually(lambda: page.health()["3"] == "dead")
    page.select("2", "4")
    page.type("new id", HOSTILE)
    page.type("new state", "5")
    page.click("Spawn beside")
    eventually(lambda: page.health().get(HOSTILE) in ("new", "alive"))
    eventually(lambda: f"agent {HOSTILE} joined" in page.text("events"))
    page.select("1", "6")
    page.click("Cut link")
    eventually(lambda: lab.neighbors()["1"] == ["2"])
    page.click("Restore link")
    eventually(lambda: lab.neighbors()["1"] == ["2", "6"])
    agents = lab.agents()
    assert (agents["3"]["alive"], sorted(agents[HOSTILE]["neighbors"])) == (False, ["2", "4"])
    os.kill(agents["5"]["pid"], signal.SIGSTOP)
    eventually(lambda: page.health()["5"] == "suspected")
    os.kill(agents["5"]["pid"], signal.SIGCONT)
    assert page.errors() == []
    lab("down")


def test_a_finished_run_replays_and_has_no_controls(lab, chromium):
    launcher = lab.start("run", CONFIGS / "plug-and-play.toml", "--view")
    chromium.open(url_in(launcher.stderr.readline()))
    eventually(
        lambda: "finished" in chromium.text("headline") and chromium.get("time", "value") == 300
    )
    assert chromium.driver.execute_script(f"return {browser.MODEL}", "Kill") is None
    for period, expected in (10, {"3": "alive"}), (41, {"3": "dead", "7": "new"}):
        chromium.get("time", f"value = {period}")
        eventually(
            lambda expected=expected: (
                {k: v for k, v in chromium.health().items() if k in "37"} == expected
            )
        )
    chromium.click("play")
    eventually(lambda: chromium.get("time", "value") > 50)
    assert chromium.errors() == []
    launcher.send_signal(signal.SIGINT)
    assert "agreed value" in lab.finish(launcher).stdout


def test_without_the_token_or_from_another_origin_nothing_is_reached(lab):
    lab("up", CONFIGS / "live.toml", "--out", "run.sqlite")
    viewer = lab.start("view", "run.sqlite", "--control")
    url = url_in(viewer.stderr.readline())
    root = url.rsplit("/", 2)[0]
    assert [
        c.laddr.ip for c in psutil.Process(viewer.pid).net_connections() if c.status == "LISTEN"
    ] == ["127.0.0.1"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for path in "/", "/wrong/", "/autoload.js", "/static/js/bokeh.min.js":
        with pytest.raises(urllib.error.HTTPError, match="404"):
            opener.open(root + path)

    async def connect(base, origin):
        request = HTTPRequest(base.replace("http", "ws") + "ws", headers={"Origin": origin})
        (
            await websocket_connect(request, subprotocols=["bokeh", generate_jwt_token("session")])
        ).close()

    asyncio.run(connect(url, root))
    for base, origin, status in (root + "/", root, "404"), (url, "http://127.0.0.2", "403"):
        with pytest.raises(HTTPClientError, match=status):
            asyncio.run(connect(base, origin))
    assert len(lab.neighbors()) == 6
    viewer.terminate()
    lab("down")


def test_a_missing_extra_names_the_command_that_installs_it(lab):
    code = "import sys; sys.modules.update(bokeh=None, distributed=None); from lqmesh.cli import main; main()"
    for extra, arguments in {
        "web": ["view", "run.sqlite"],
        "dask": ["run", PAPER, "--scheduler", "127.0.0.1:1"],
    }.items():
        result = lab("-c", code, *arguments, command=[sys.executable], status=2)
        assert f'pip install ".[{extra}]"' in result.stderr


def test_the_terminal_view_follows_the_cluster_until_it_stops(lab):
    lab("up", CONFIGS / "live.toml")
    ours, theirs = pty.openpty()
    lab.env |= {"TERM": "xterm", "COLUMNS": "120"}
    watcher = lab.start("status", "--watch", stdout=theirs)
    os.close(theirs)
    lab("kill", 3)
    seen = b""
    while not all(text in seen for text in (b"5 alive", b"evicted 3", b"disagreement (log)")):
        seen += os.read(ours, 65536)
    lab("down")
    lab.finish(watcher)
    os.close(ours)


def test_the_report_stands_alone_and_keeps_ids_as_text(lab):
    lab.run(
        lab.scenario(f'[[events]]\nat = 29\nspawn = "{HOSTILE}"\nstate = 0.6667\nneighbors = [1]')
    )
    lab("report", "run.sqlite", "-o", "report.html")
    html = (lab.folder / "report.html").read_text()
    assert ("<script" not in html, "&lt;script&gt;alert" in html) == (True, True)
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', html))
    assert "<td>18.4</td><td>18.4</td>" in html
    for text in "13.2102", "13.1993", "yes, 1,810 steps", "period = 0.1", "0.9563":
        assert text in html


def test_thinning_hides_no_spike(tmp_path):
    NewRecording(tmp_path / "long.sqlite", {"period": 0.1, "state_size": 1}).keep()
    writer, states = Writer(tmp_path / "long.sqlite"), np.zeros((2, 200, 500))
    states[1, 77, 123], states[0, 150, 7] = 9, -4
    writer.add_agents(Agent(i, str(i), "", {"model": {}}) for i in range(2))
    for i, block in np.ndindex(2, 200):
        writer.add_block(Block(500 * block, i, 500, "[]", *[states[i, block].tobytes()] * 2))
    writer.close()
    with Recording(tmp_path / "long.sqlite") as recording:
        traces = trace(recording)
    assert len(traces.times) <= 4000
    assert (traces.states.max(), traces.states.min(), traces.disagreement.max()) == (9, -4, 9)
    assert traces.times[traces.disagreement.argmax()] == pytest.approx(3862.3, abs=5)


@pytest.mark.parametrize(
    ("page", "printed"), [("local-cluster", "verified"), ("plug-and-play", "Stopped live")]
)
def test_the_guides_work_as_written(lab, page, printed):
    assert printed in guides.follow(lab, f"docs/{page}.md")
