"""The designer as a user works it, in a real browser."""

import json
import shlex
import tomllib
import zipfile

import numpy as np
import pytest

from optctl.cli import main
from optctl.designer._files import open_source


class Designer:
    def __init__(self, page, address):
        self.page = page
        if page.url == address:  # loading Bokeh again would take most of a test's time
            page.evaluate("() => call('state').then(begin)")
        else:
            page.goto(address)

    def settle(self):
        self.page.wait_for_function(
            "() => app.form && !app.isWaiting && document.body.dataset.shown == app.form.revision"
        )

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def type(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Enter")
        self.settle()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).press("Enter")
        self.settle()

    def drawn(self, role, run="", label="y [m]"):
        """Return the values of a curve, as Bokeh has them to draw."""
        return self.page.evaluate(
            """([role, run, label]) => {
                const i = app.chart.panels.findIndex((panel) => panel.label === label);
                const k = app.chart.visible(i).findIndex((c) => c.role === role && c.run === run);
                return [...app.chart.axes[i].lines.data.y[k]];
            }""",
            [role, run, label],
        )

    def level(self):
        return self.drawn("run", "scalar")[-1]

    def figures(self):
        rows = self.page.locator("#figures tr").all_inner_texts()
        return [[cell.strip() for cell in row.split("\t")] for row in rows]

    def download(self, name, folder):
        with self.page.expect_download() as pending:
            self.press(name)
        pending.value.save_as(path := folder / pending.value.suggested_filename)
        return path


@pytest.fixture
def ui(page, server, design):
    designer = Designer(page, server.address)
    designer.settle()
    return designer


def near(value):
    return pytest.approx(value, rel=0.02)  # a governor rests 1 % inside its limit


def test_sliders_move_the_loop_and_can_be_undone_and_survive_a_reload(ui):
    assert (ui.level(), ui.drawn("demand")[-1]) == (near(2), 3)
    assert ui.drawn("governed reference", "scalar")[-1] == near(2)
    assert ui.page.locator(".rows div").all_text_contents() == ["y <= 2"]
    ui.press("Pin this run")

    box = ui.field("value of y <= 2").bounding_box()
    ui.page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 9)
    ui.page.mouse.down()
    ui.page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 9, steps=8)
    ui.page.mouse.up()
    ui.settle()
    text = ui.field("Governor limit 1").input_value()
    rim = float(text.removeprefix("y <= "))
    assert rim < 1.3 and (ui.level(), ui.drawn("limit")[0]) == (near(rim), pytest.approx(rim))
    ui.field(f"margin of {text}").fill("0.5")
    ui.settle()
    assert ui.level() == near(rim - 0.5)

    ui.page.reload()
    ui.settle()
    assert (ui.level(), ui.drawn("pinned", "scalar")[-1]) == (near(rim - 0.5), near(2))
    assert ui.figures()[0] == ["", "none", "scalar", "scalar, pinned"]
    ui.press("Undo")
    ui.press("Undo")  # the whole drag
    assert (ui.field("Governor limit 1").input_value(), ui.level()) == ("y <= 2", near(2))
    ui.page.keyboard.press("Control+Shift+Z")
    ui.settle()
    assert ui.level() == near(rim)
    ui.field(f"value of {text}").press("ArrowRight")
    ui.settle()
    assert ui.drawn("limit")[0] == pytest.approx(rim + 0.01)
    assert ui.page.evaluate(
        "() => ['html', 'main', 'aside'].map((tag) => document.querySelector(tag))"
        ".every((box) => box.scrollWidth <= box.clientWidth)"
    )


def test_the_figures_are_those_of_compare_on_the_saved_file(ui, design, capsys, monkeypatch):
    ui.type("Governor limit 1", "y <= 2.5")
    ui.type("Add a limit", "u <= 1.5 + 0.5 * y")
    ui.type("gain of controller", "0.3")
    ui.type("y [m] of step 2", "2.8")
    ui.press("Add a step")
    ui.field("error of gain in percent").fill("20")
    ui.field("Sensor noise").check()
    ui.field("command").check()
    ui.settle()
    u, y = (np.array(ui.drawn("run", "none", label)) for label in ("u [V]", "y [m]"))
    assert y[1:] == pytest.approx(0.5 * y[:-1] + 0.6 * u[:-1], abs=1e-5) and y[-50:].std() > 1e-3
    limit = ui.drawn("varying limit", "none", "u [V]")
    assert limit == pytest.approx(1.5 + 0.5 * y, abs=1e-5)
    ui.press("Save")
    ui.page.get_by_text("Saved tank.toml").wait_for()
    for comment in ("# A tank, and", '"y <= 2.5",  # the rim', "0.3  # gentle", "# past the rim"):
        assert comment in design.read_text()
    assert [path.name for path in design.parent.iterdir()] == ["tank.toml"]

    monkeypatch.chdir(design.parent)
    command = shlex.split(ui.page.locator("#source pre").text_content().split("\n")[0])[2:]
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--json"])
    results, shown = json.loads(capsys.readouterr().out)["results"], ui.figures()
    rows = {row[0]: row[1:] for row in shown}
    assert list(results) == rows[""] == ["none", "scalar", "command"]
    for j, run in enumerate(results.values()):
        figures = {f"{k}: worst margin": v["worst_margin"] for k, v in run["limits"].items()}
        for label, value in (
            figures | {"tracking error [%]": run["tracking_error_percent"]}
        ).items():
            assert float(rows[label][j]) == pytest.approx(value, rel=5e-3, abs=1e-8)


def test_an_error_shows_beside_its_field_and_leaves_the_last_plots(ui):
    for label, bad, good, message in [
        ("Governor limit 1", "yy <= 2", "y <= 2", "did you mean 'y'"),
        ("gain of controller", "50", "0.2", "closed loop"),
        ("gain of controller", "1,,5", "0.2", "not understood"),
        ("time [s] of step 2", "soon", "10", "not a number"),
    ]:
        ui.type(label, bad)
        assert message in ui.page.locator("#fields #fault").text_content()
        assert ui.field(label).get_attribute("aria-invalid") == "true"
        assert ui.field(label).input_value() == bad
        assert "Stale" in ui.page.locator("#stale").text_content() and ui.level() == near(2)
        assert ui.page.get_by_role("button", name="Verify").is_disabled()
        ui.type(label, good)
        ui.page.locator("#stale").wait_for(state="hidden")


def test_the_slice_follows_the_cursor(ui):
    ui.field("Horizontal axis").select_option("u")
    ui.page.get_by_text("u [V]").nth(1).wait_for()
    ui.page.get_by_role("group", name="Plots.").focus()
    for _ in range(15):
        ui.page.keyboard.press("ArrowRight")
    ui.page.wait_for_function("() => app.slice.time === 14 && !app.sliceView")
    point = ui.page.evaluate("() => ['x', 'y'].map((key) => app.sliceAxes.marks.data[key][0])")
    run = ui.drawn("run", "scalar", "u [V]")[14], ui.drawn("governed reference", "scalar")[14]
    assert point == pytest.approx(run)
    assert ui.page.evaluate("() => Math.max(...app.sliceAxes.areas.data.y[0])") == near(2)


def test_a_file_that_changed_on_disk_is_not_overwritten_in_silence(ui, design):
    ui.type("Governor limit 1", "y <= 1")
    design.write_text(theirs := design.read_text().replace("y <= 2", "y <= 1.5"))
    ui.press("Save")
    ui.page.get_by_text("tank.toml has changed on disk").wait_for()
    assert design.read_text() == theirs
    ui.press("Load it from disk")
    assert ui.level() == near(1.5)
    ui.press("Undo")
    design.write_text(theirs + "# more\n")
    ui.press("Save")
    ui.press("Overwrite")
    ui.page.get_by_text("Saved tank.toml").wait_for()
    assert '"y <= 1",' in design.read_text()


def test_uploads_and_downloads(ui, tmp_path):
    def upload(name, content):
        ui.page.set_input_files("#upload", {"name": name, "mimeType": "", "buffer": content})

    upload("rig.fmu", b"PK")
    ui.page.get_by_text("the designer runs no upload").wait_for()
    upload("ramp.csv", b"time [s],y [cm]\n0,0\n20,100\n60,100\n")
    ui.page.get_by_text("tank.toml on ramp (60 s)").wait_for()
    assert ui.drawn("demand")[19:21] == [0, 1]

    with zipfile.ZipFile(ui.download("C", tmp_path)) as archive:
        assert {name[-2:] for name in archive.namelist()} == {".c", ".h"}
        assert any("/" in name for name in archive.namelist())  # the self-test
    assert "tank.toml on ramp" in ui.download("Report", tmp_path).read_text()
    ui.page.wait_for_function("() => app.memory")
    assert all(0 < float(cell) < 50 for row in ui.figures()[-2:] for cell in row[1:])
    pytest.importorskip("fmpy")
    with zipfile.ZipFile(ui.download("FMU", tmp_path)) as archive:
        assert b'name="u.u"' in archive.read("modelDescription.xml")


def test_verify_can_be_canceled_and_its_worst_case_replayed(ui, server, design, tmp_path):
    design.write_text(design.read_text() + '[uncertainty]\ngain = "40%"\n')
    ui.page.evaluate("() => edit('revert')")
    ui.type("Random runs", "90000")
    ui.press("Verify")
    ui.page.locator("progress[value]").wait_for()
    ui.type("Governor limit 1", "y <= 1.9")  # the page stays alive meanwhile
    ui.press("Cancel")
    ui.type("Random runs", "5")
    ui.press("Verify")
    ui.page.get_by_text("scalar does not hold").wait_for()
    verdict = ui.download("Download the verdict", tmp_path).read_text()
    ui.press("Load the worst case")
    margin = next(row[1] for row in ui.figures() if row[0] == "y <= 1.9: worst margin")
    assert float(margin) < 0 and f">{margin}<" in verdict
    assert "Stale" not in ui.page.locator("#verdict").text_content()
    ui.type("Governor limit 1", "y <= 1.8")
    assert "Stale" in ui.page.locator("#verdict").text_content()


def test_users_text_stays_text(page, server, design):
    name = "<img src=x onerror=alert(1)></script>$$x$$"
    design.write_text(
        f'title = "{name}"\nsystem = {{ dt = 1, A = 0.5, B = 0.5, outputs = "{name}" }}\n'
        f'governor.limits = "abs(`{name}`) <= 1"'
    )
    server.session._start(*open_source(str(design)))
    ui = Designer(page, server.address)
    ui.settle()
    ui.field(f"value of abs(`{name}`) <= 1").fill("0.5")
    ui.settle()
    assert ui.drawn("limit", label=name)[0] == 0.5
    assert page.locator(".panel-label").first.text_content() == name
    assert page.locator("img").count() == 0


def test_starting_from_a_bundled_target_an_example_or_a_log(page, server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    server.session._source = None
    page.goto("about:blank")
    ui = Designer(page, server.address)
    page.get_by_role("button", name="fuel-cell").click()
    ui.settle()
    ui.type("Governor limit 1", "oer >= 1.9")
    assert min(ui.drawn("run", "cascade", "oer")) == pytest.approx(1.9, abs=0.01)
    before = np.mean(ui.drawn("run", "none", "oer"))
    page.locator("#tuning-none summary").click()
    ui.type("tau of none", "0.4")
    assert np.mean(ui.drawn("run", "none", "oer")) < before
    ui.press("Edit a copy as steps")
    ui.type("I_st [A] of step 2", "150")
    assert 150 in ui.drawn("demand", label="I_st [A]")

    ui.press("Examples")
    ui.press("Show the examples")
    page.get_by_role("button", name="position_loop.toml").click()
    page.get_by_text("position_loop.toml on moves").wait_for()
    ui.press("Save")
    ui.type("File name", "mine.toml")
    page.get_by_text("Saved mine.toml").wait_for()
    assert "position loop" in tomllib.loads((tmp_path / "mine.toml").read_text())["title"]

    valve, level = np.repeat([0, 1, 0, 2, 1, 0, 2, 0], 40), [0.0]
    for now in valve[:-1]:
        level.append(0.8 * level[-1] + 0.6 * now)
    noise = np.random.default_rng(0).normal(0, 0.01, len(valve))
    rows = np.column_stack([np.arange(len(valve)), valve, level + noise])
    np.savetxt("log.csv", rows, delimiter=",", header="time,valve,level", comments="")
    ui.press("Examples")
    page.set_input_files("#log", "log.csv")
    ui.field("Role of valve").select_option("input")
    ui.field("Role of level").select_option("output")
    page.get_by_role("button", name="Identify a model").click()
    page.get_by_text("identified.toml on steps").wait_for()
    assert tomllib.loads(server.session.state()["form"]["text"])["system"]["gain"] == near(3)


def test_a_newer_change_replaces_a_slow_one(ui, server):
    ui.type("Governor limit 1", "y <= 1.5")
    ui.field("duration [s]").fill("4e6")
    ui.field("duration [s]").press("Enter")
    ui.page.get_by_text("computing…").wait_for()
    slow = server.session._live._process
    ui.type("duration [s]", "50")
    assert len(ui.drawn("demand")) == 50 and not slow.is_alive()
