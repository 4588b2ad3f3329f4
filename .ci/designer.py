"""Open an example in the `optctl designer` that is on the PATH, and wait for its plots."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "docs"))
from designer_picture import designer

with designer(program=["optctl"]) as (page, _):
    page.get_by_role("button", name="servo.toml").click()
    page.wait_for_selector("body[data-shown]")
    assert "✓ kept" in page.inner_text("#summary"), page.inner_text("main")
