"""Set-up that the tests and the docstrings' examples share."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of every module imported so far, and has no setting against
# it. The examples would then depend on which tests ran before in the same process.
providers.is_local_module_file = lambda path: False

SHARED_DATA = Path(__file__).resolve().parent.parent / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public test data is not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="module")
def _window():
    """Chromium under Playwright. It ends with the module, as its event loop bars any other."""
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("the tests in a browser need Chromium: apt-get install chromium")
    faults, own = [], ("file:", "data:", "blob:", "http://127.0.0.1:")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
        yield page, faults


@pytest.fixture
def page(_window):
    """A laptop's window. An error of a script, or a request to another host, fails the test."""
    page, faults = _window
    faults.clear()
    yield page
    assert not faults


@pytest.fixture(autouse=True)
def _close_plots():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
