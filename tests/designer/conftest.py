"""A designer on a loop whose answers are known, served on loopback for the length of a module."""

import threading
from pathlib import Path

import pytest

from optctl.designer import Server, Session
from optctl.designer._files import open_source

LOOP = """\
# A tank, and the comments that must outlive a save.
title = "A tank"

[system]
dt = 1.0
A = 0.5
B = 0.5
inputs = ["u [V]"]
outputs = ["y [m]"]

[controller]
kind = "pid"
gain = 0.2  # gentle
integral_time = 1.0

[governor]
limits = [
    "y <= 2",  # the rim
    "-4 <= u <= 4",
]

[demands]
y = [0, 3]

[profiles.fill]
time = [0, 10]
values.y = [0, 3]  # past the rim
duration = 100
"""


@pytest.fixture(scope="module")
def server():
    with Server(Session()) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def design(server, tmp_path):
    """The file that the server has open. Its workers stay, as they are slow to start."""
    path = Path(tmp_path, "tank.toml")
    path.write_text(LOOP)
    server.session._start(*open_source(str(path)))
    return path
