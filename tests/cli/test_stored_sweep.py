import shutil
from pathlib import Path


def test_a_design_files_sweep_of_version_1_is_resumed_and_extended(optctl):
    shutil.copytree(Path(__file__).parent / "version_1", "old")
    before = Path("old/runs.jsonl").read_text("utf-8")
    optctl("sweep", "old/lag.toml", "--samples", 3, "--jobs", 1, "--out", "old")
    after = Path("old/runs.jsonl").read_text("utf-8")
    assert after.startswith(before)
    assert after.count("\n") == before.count("\n") + 2  # one more seed, for each of two kinds
