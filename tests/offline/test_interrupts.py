import signal
import threading

import casadi
import pytest

from optctl.offline import ipopt


def test_ctrl_c_inside_ipopt_reaches_the_caller():
    x, p = casadi.MX.sym("x"), casadi.MX.sym("p")
    program = {"x": x, "p": p, "f": (x - p) ** 2, "g": x}
    # With a curvature that is far too large, its steps are so short that it never arrives.
    solver = ipopt(program, casadi.MX(1), lambda s, _: 1e9 * s, {"max_iter": 200_000})
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solver(x0=0, p=1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert 0 < solver.stats()["iter_count"] < 200_000
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, usual)
