import re
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from optctl import export_c
from optctl.offline import SetpointTable
from tests.export.compiled import STRICT, needs_gcc
from tests.export.test_c_export import CONTROLLERS, GOVERNORS, PROCESS, governed_loop

pytestmark = needs_gcc
EXPORTED = {
    "governor": GOVERNORS["cascade"],
    "governor with memory": GOVERNORS["cross-section, incremental"],
    "imc": CONTROLLERS["imc"],
    "observer": CONTROLLERS["observer"],
    "series": lambda: governed_loop(True),
    "table": lambda: SetpointTable("load", {"load": [0, 1, 3], "a": [1, 5, 2]}),
}


def selftest(code, *flags):
    program = code.selftest.with_name("check")
    command = ["gcc", *STRICT.split(), *flags, "-o", program, code.selftest, *code.sources, "-lm"]
    subprocess.run(command, check=True)
    return subprocess.run([program], capture_output=True, text=True)


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("name", EXPORTED)
def test_the_selftest_passes(tmp_path, name, precision):
    code = export_c(EXPORTED[name](), tmp_path, precision=precision)
    done = selftest(code)
    assert (done.returncode, done.stdout) == (0, "passed all 84 steps\n")
    assert sorted(tmp_path.glob("*.c")) == sorted(code.sources)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_selftest_notices_fast_math_and_a_bound_that_is_off(tmp_path, precision):
    code = export_c(GOVERNORS["cascade"](), tmp_path, precision=precision)
    assert selftest(code, "-O1", "-ffast-math").returncode == 1
    text = code.sources[0].read_text()
    bounds = re.search(r"rows_h\[\d+\] = \{(.*?)\};", text, re.DOTALL)[1]
    looser = re.sub(r"(?m)(?<= )-?\d+\.\d+(?=f?,)", lambda h: str(float(h[0]) + 0.01), bounds)
    code.sources[0].write_text(text.replace(bounds, looser))
    done = selftest(code)
    assert done.returncode == 1
    assert "FAILED at step" in done.stdout


def test_recording_leaves_the_controller_as_it_was(tmp_path):
    exported, other = GOVERNORS["cascade"](), GOVERNORS["cascade"]()
    for k in range(2):
        outputs = [
            one.step(PROCESS.u0 + np.array([9, k, 0]), PROCESS.x0) for one in (exported, other)
        ]
        export_c(exported, tmp_path, precision="float")
        assert_array_equal(*outputs)
