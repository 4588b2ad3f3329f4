"""Open the designer in Chromium, for its picture, its benchmark and CI. It needs Playwright."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[1]


@contextmanager
def designer(*target, program=(sys.executable, "-m", "optctl")):
    """Yield a laptop's window on `optctl designer`, once it has drawn, and the server's process."""
    command = [*program, "designer", *target, "--no-browser"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with sync_playwright() as playwright:
                chromium = shutil.which("chromium")  # it draws faster without a simulated GPU
                browser = playwright.chromium.launch(
                    executable_path=chromium, args=["--disable-gpu"]
                )
                page = browser.new_page(viewport={"width": 1280, "height": 720})
                page.set_default_timeout(300_000)
                page.goto(server.stdout.readline().strip())
                page.wait_for_selector("body[data-shown], .tiles")
                yield page, server
        finally:
            server.terminate()
