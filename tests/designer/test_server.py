"""The guards of the server that these tests start, and the command that starts it."""

import http.client
import json
import signal
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

from optctl import InputError
from optctl.designer import Server, Session
from optctl.designer._files import Source


def ask(server, method, path, body=None, **headers):
    connection = http.client.HTTPConnection(*server.server_address, timeout=30)
    given = {"X-Token": server.token, **{k.replace("_", "-"): v for k, v in headers.items()}}
    connection.request(method, path, None if body is None else json.dumps(body), given)
    with connection.getresponse() as response:
        answer = response.status, response.read().decode()
    connection.close()
    return answer


def test_the_page_needs_the_token(server):
    assert server.server_address[0] == "127.0.0.1"
    assert ask(server, "GET", f"/?token={server.token}")[0] == 200
    assert ask(server, "GET", f"/tank.toml?token={server.token}")[0] == 404
    for path in ("/", "/?token=old", "/?token=%C3%A9"):
        assert ask(server, "GET", path)[0] == 403
    assert ask(server, "GET", f"/?token={server.token}", Host="other.invalid")[0] == 403


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"X_Token": ""}, 403),
        ({"Host": "other.invalid"}, 403),
        ({"Origin": "http://other.invalid"}, 403),
        ({"Origin": "null"}, 403),
        ({"Content_Length": "99999999"}, 413),
    ],
)
def test_a_call_that_is_refused_changes_nothing(server, design, headers, status):
    assert ask(server, "POST", "/change", {"field": "", "profile": "steps"}, **headers)[0] == status
    assert not server.session.state()["form"]["can_undo"]


def test_only_the_listed_calls_are_served(server, design):
    assert [ask(server, "POST", path, {})[0] for path in ("/state", "/close")] == [200, 404]


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["plant"], {"dt": 1}),
        (["system", "A"], 0.1),
        (["profiles", "fill", "file"], "other.csv"),
        (["profiles"], {"fill": {"file": "other.csv"}}),
    ],
)
def test_the_page_cannot_change_the_model_or_name_a_file(server, design, path, value):
    edit = {"field": "", "edits": [{"path": path, "value": value}]}
    status, reason = ask(server, "POST", "/change", edit)
    assert status == 422 and "edit the file itself" in reason


def test_only_the_opened_or_named_file_is_written(server, design, monkeypatch):
    monkeypatch.chdir(design.parent)
    assert ask(server, "POST", "/save", {"name": "other.toml"})[0] == 200
    for name in ("../up.toml", "sub/down.toml", "notes.txt", None):
        with pytest.raises(InputError, match="without a folder"):
            Source().save("text", name, True)
    assert Source().save("text", "tank.toml", False) == "tank.toml exists already."
    assert list(design.parent.iterdir()) == [design] and "# the rim" in design.read_text()


def test_a_port_in_use_and_an_unknown_target_are_explained(server):
    with pytest.raises(InputError, match="leave --port out"):
        Server(Session(), server.server_port)
    with pytest.raises(InputError, match="did you mean 'fuel-cell'"):
        Session("fuelcell")


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_the_command_prints_its_address_and_ends_on_ctrl_c(design):
    command = [sys.executable, "-m", "optctl", "designer", design, "--no-browser"]

    def allow_ctrl_c():  # a job in the background inherits that it is ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=allow_ctrl_c) as run:
        try:
            with build_opener(ProxyHandler({})).open(run.stdout.readline().strip()) as page:
                assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        finally:
            run.send_signal(signal.SIGINT)
        assert run.wait(60) == 0
