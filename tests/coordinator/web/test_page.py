"""The live page in a real browser, the terminal view and the report."""

import asyncio
import os
import pty
import re
import signal
import sys
import urllib.error
import urllib.request

import psutil
import pytest
from bokeh.util.token import generate_jwt_token
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import browser
import doc_examples
from sandbox import CONFIGS, PAPER, eventually, need

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture
def chromium():
    need(browser.available(), "chromium and chromedriver")
    opened = browser.Browser()
    yield opened
    opened.close()


def url_in(text):
    return re.search(r"http://\S+", text)[0]


def test_the_page_follows_a_live_run_and_kills_and_spawns(sandbox, chromium):
    page = chromium
    page.open(
        url_in(
            sandbox(
                "up", CONFIGS / "live.toml", "--out", "run.sqlite", "--view", "--control"
            ).stderr
        )
    )
    first = eventually(lambda: page.get("time", "value"))
    eventually(lambda: page.get("time", "value") > first + 3)
    page.select("3")
    assert str(sandbox.agents()["3"]["pid"]) in page.text("details")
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
    eventually(lambda: sandbox.neighbors()["1"] == ["2"])
    page.click("Restore link")
    eventually(lambda: sandbox.neighbors()["1"] == ["2", "6"])
    agents = sandbox.agents()
    assert (agents["3"]["alive"], sorted(agents[HOSTILE]["neighbors"])) == (False, ["2", "4"])
    os.kill(agents["5"]["pid"], signal.SIGSTOP)
    eventually(lambda: page.health()["5"] == "suspected")
    os.kill(agents["5"]["pid"], signal.SIGCONT)
    assert page.errors() == []
    sandbox("down")


def test_a_finished_run_replays_and_has_no_controls(sandbox, chromium):
    launcher = sandbox.start("run", CONFIGS / "plug-and-play.toml", "--view")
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
    assert "agreed value" in sandbox.finish(launcher).stdout


def test_without_the_token_or_from_another_origin_nothing_is_reached(sandbox):
    sandbox("up", CONFIGS / "live.toml", "--out", "run.sqlite")
    viewer = sandbox.start("view", "run.sqlite", "--control")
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
    assert len(sandbox.neighbors()) == 6
    viewer.terminate()
    sandbox("down")


def test_a_missing_extra_names_the_command_that_installs_it(sandbox):
    code = "import sys; sys.modules.update(bokeh=None, distributed=None); from lqmesh.cli import main; main()"
    for extra, arguments in {
        "web": ["view", "run.sqlite"],
        "dask": ["run", PAPER, "--scheduler", "127.0.0.1:1"],
    }.items():
        result = sandbox("-c", code, *arguments, command=[sys.executable], status=2)
        assert f'pip install ".[{extra}]"' in result.stderr


def test_the_terminal_view_follows_the_cluster_until_it_stops(sandbox):
    sandbox("up", CONFIGS / "live.toml")
    ours, theirs = pty.openpty()
    sandbox.env |= {"TERM": "xterm", "COLUMNS": "120"}
    watcher = sandbox.start("status", "--watch", stdout=theirs)
    os.close(theirs)
    sandbox("kill", 3)
    seen = b""
    while not all(text in seen for text in (b"5 alive", b"evicted 3", b"disagreement (log)")):
        seen += os.read(ours, 65536)
    sandbox("down")
    sandbox.finish(watcher)
    os.close(ours)


def test_the_report_stands_alone_and_keeps_ids_as_text(sandbox):
    sandbox.run(
        sandbox.scenario(
            f'[[events]]\nat = 29\nspawn = "{HOSTILE}"\nstate = 0.6667\nneighbors = [1]'
        )
    )
    sandbox("report", "run.sqlite", "-o", "report.html")
    html = (sandbox.folder / "report.html").read_text()
    assert ("<script" not in html, "&lt;script&gt;alert" in html) == (True, True)
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', html))
    assert "<td>18.4</td><td>18.4</td>" in html
    for text in (
        "13.2102",
        "13.1993",
        "yes, 1,810 steps",
        "period = 0.1",
        "a simulation with the events",
    ):
        assert text in html


@pytest.mark.parametrize(
    ("page", "printed"), [("local-cluster", "verified"), ("plug-and-play", "Stopped live")]
)
def test_the_guides_work_as_written(sandbox, page, printed):
    assert printed in doc_examples.follow(sandbox, f"docs/{page}.md")


def test_a_planar_run_shows_the_plane_first_and_fits_the_window(sandbox, chromium):
    sandbox("simulate", CONFIGS / "swap.toml", "--duration", 20, "--out", "run.sqlite")
    server = sandbox.start("view", "run.sqlite", "--no-browser")
    chromium.driver.set_window_size(1400, 1000)
    chromium.open(url_in(server.stderr.readline()))
    boxes = chromium.driver.execute_script(
        "return [...Bokeh.index.query(v => v.model.type == 'Figure' && v.model.visible)]"
        ".map(v => [v.model.title?.text, v.el.getBoundingClientRect()])"
    )
    chromium.driver.save_screenshot(sandbox.folder / "page.png")
    shown, whole = chromium.driver.execute_script(
        "const page = document.documentElement; return [page.clientWidth, page.scrollWidth]"
    )
    server.send_signal(signal.SIGINT)
    server.communicate()
    assert min(boxes, key=lambda box: (box[1]["top"], box[1]["left"]))[0] == "Paths in the plane"
    assert max(box["right"] for _, box in boxes) <= shown == whole
