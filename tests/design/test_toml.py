import tomllib
from pathlib import Path

import pytest

from optctl import SizeLimitError, read_design
from optctl.design._toml import parse_toml, read_toml

SYSTEM = "[system]\ndt = 1.0\nA = 0.5\nB = 0.5\n"
DOTTED = "a." * 20_000 + "a"
TOO_LARGE = {
    "key": (f"{DOTTED} = 1", "key in line 5 has more than 8 parts"),
    "section": (f'title = """\n"""\n[{DOTTED}]', "key in line 7"),
    "quoted key": ("\"a\" . 'b' . " * 10 + "c = 1", "more than 8 parts"),
    "inline key": (f"x = {{ {DOTTED} = 1 }}", "more than 8 parts"),
    "texts": ("x = [" + '"y1 <= 1",' * 150_000 + "]", "more than 30,000 keys"),
    "sections": ("[[governor.limits]]\n" * 40_000, "more than 30,000 keys"),
    "tables": ("x = [" + "{}," * 40_000 + "]", "more than 30,000 keys"),
    "limits": ("[governor]\nlimits = [" + '"?",' * 10_001 + "]", "more than 10,000 limits"),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_is_too_large_is_refused_unparsed(tmp_path, case):
    text, message = TOO_LARGE[case]
    (path := tmp_path / "large.toml").write_text(SYSTEM + text)
    with pytest.raises(SizeLimitError, match=message):
        read_design(path)


@pytest.mark.parametrize(
    "text",
    [
        "a.b.c.d.e.f.g.h = 1.5",
        f'"{DOTTED}" = 1  # {DOTTED}',
        f'x = [\'{DOTTED}\\\', "\\"{DOTTED}"]',
        f'x = """a "b" \\\n{DOTTED}""""\ny = \'\'\'\n\'{DOTTED}\'\'\'',
        "x = [\n" + "[1.5],\n" * 31_000 + "]",
    ],
    ids=range(5),
)
def test_dots_in_texts_and_numbers_do_not_count(text):
    assert parse_toml(text, Path("design.toml")) == tomllib.loads(text)


def test_text_that_was_pasted_from_a_web_page_is_read(tmp_path):
    text = 'title\u00a0= "a\u00a0b"\n' + SYSTEM.replace("B = ", "B =\u202f\u2212")
    (path := tmp_path / "pasted.toml").write_text(f"```toml\n{text}```\n", "utf-8")
    values = read_toml(path)
    assert (values["title"], values["system"]["B"]) == ("a\u00a0b", -0.5)
