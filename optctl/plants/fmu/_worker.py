"""The program that runs an FMU's code, on FMPy. Each line of JSON that it reads is one call."""

import json
import math
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

_TOLERANCE = 1e-8
_MOST_EVENTS = 10_000  # in one sample, or at one instant


class Worker:
    """One FMU, and its instance of the present run."""

    def __init__(self, folder: str) -> None:
        import fmpy

        self.folder, self.about = folder, fmpy.read_model_description(folder, validate=False)
        self.variables = {one.name: one for one in self.about.modelVariables}
        self.is_fmi2 = self.about.fmiVersion.startswith("2")
        self.fmu: Any = None
        self.said = ""

    def load(self, compiler: list[str] | None) -> None:
        """Compile the sources into a library for this platform, unless `compiler` is None."""
        import fmpy

        if compiler is None:
            return
        cause, sources = "it has no binary for this platform, and", Path(self.folder, "sources")
        if not (compiler and self.about.buildConfigurations):
            raise RuntimeError(f"{cause} no C compiler or no list of its sources is at hand")
        place = Path(
            self.folder, "binaries", fmpy.platform if self.is_fmi2 else fmpy.platform_tuple
        )
        name = (self.about.coSimulation or self.about.modelExchange).modelIdentifier
        library = str(place / f"{name}{fmpy.sharedLibraryExtension}")
        place.mkdir(parents=True, exist_ok=True)
        headers, parts = Path(fmpy.__file__).parent / "c-code", self.about.buildConfigurations[0]
        command = [*compiler, "-shared", "-fPIC", "-O2", f"-I{headers}", "-I.", "-o", library]
        for part in parts.sourceFileSets:
            command += [f"-D{one.name}={one.value or 1}" for one in part.preprocessorDefinitions]
            command += [f"-I{sources / name}" for name in part.includeDirectories]
            command += [str(sources / name) for name in part.sourceFiles if name[-2:] != ".h"]
        done = subprocess.run([*command, "-lm"], cwd=sources, capture_output=True, check=False)
        if done.returncode:
            said = done.stderr.decode(errors="replace")
            raise RuntimeError(f"{cause} its sources do not compile here: {said}")

    def start(
        self, exchanges: bool, values: dict[str, float], inputs: list[str], signals: list[str]
    ) -> list[float]:
        """Make a new instance with these start values, and return the signals."""
        import fmpy

        if self.fmu:
            self.fmu.terminate()
            self.fmu.freeInstance()
        kind = "ModelExchange" if exchanges else "CoSimulation"
        self.fmu = fmu = fmpy.instantiate_fmu(
            self.folder, self.about, kind, logger=self._log, debug_logging=True
        )
        self.inputs, self.signals, self.exchanges, self.time = inputs, signals, exchanges, 0.0
        self.solver: Any = None
        self._set(list(values), list(values.values()))
        if self.is_fmi2:
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        if exchanges:
            self._settle()
        return self._get()

    def evaluate(self, x: list[float], u: list[float]) -> list[float]:
        """Put a model-exchange FMU at a point, and return its derivatives and then the signals."""
        import ctypes

        array = ctypes.c_double * len(x)
        self._set(self.inputs, u)
        self.fmu.setContinuousStates(array(*x), len(x))
        signals = self._get()  # first: after its derivatives, OpenModelica's outputs are stale
        self._get_rates(rates := array(), len(x))
        return [*rates, *signals]

    def step(self, u: list[float], end: float) -> tuple[list[float], list[float]]:
        """Hold the inputs until a time. Return the signals at the start and at the end."""
        if self.exchanges:
            self.fmu.enterEventMode()
            self._set(self.inputs, u)
            self._settle()
            first = self._get()
            self._integrate(end)
        else:
            first = self._get()  # the standard allows no reading between a setting and a step
            self._set(self.inputs, u)
            answer = self.fmu.doStep(self.time, end - self.time)
            _check_goes_on(not self.is_fmi2 and answer[1])
        self.time = end
        if not all(map(math.isfinite, last := self._get())):
            raise RuntimeError("a signal is NaN or infinite")
        return first, last

    def _settle(self) -> None:
        """Update the discrete states until they stay, and return to continuous time."""
        fmu = self.fmu
        for _ in range(_MOST_EVENTS):
            update = fmu.newDiscreteStates if self.is_fmi2 else fmu.updateDiscreteStates
            again, ends, _, _, has_event, event = update()
            _check_goes_on(ends)
            if not again:
                self.next_event = event if has_event else math.inf
                return fmu.enterContinuousTimeMode()
        raise RuntimeError("its events at one instant do not end")

    def _integrate(self, end: float) -> None:
        fmu, self.failure = self.fmu, None
        solver = self.solver = self.solver or self._new_solver()
        for _ in range(_MOST_EVENTS):
            solver.reset(self.time)
            stop, is_event = min(end, self.next_event), False
            if stop - self.time > 1e-12 * end:
                is_event, _, stop = solver.step(self.time, stop)
            if self.failure:
                raise self.failure
            self.time = stop
            fmu.setTime(stop)
            wants_event, ends = fmu.completedIntegratorStep()
            _check_goes_on(ends)
            if is_event or wants_event or stop >= self.next_event:
                fmu.enterEventMode()
                self._settle()
            if stop >= end:
                return
        raise RuntimeError(f"it has over {_MOST_EVENTS:,} events in one sample")

    def _new_solver(self) -> Any:
        from fmpy.sundials import CVodeSolver

        def guarded(function: Callable[..., Any]) -> Callable[..., None]:
            """Keep an error for later, since none can pass through the solver's C."""

            def call(*arguments: Any) -> None:
                try:
                    function(*arguments)
                except Exception as error:
                    self.failure = error  # type: ignore[assignment]

            return call

        fmu = self.fmu
        return CVodeSolver(
            nx=self.about.numberOfContinuousStates,
            nz=self.about.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=guarded(fmu.setContinuousStates),
            get_dx=guarded(self._get_rates),
            get_z=guarded(fmu.getEventIndicators),
            get_nominals=self._get_nominals,
            set_time=guarded(fmu.setTime),
            input=SimpleNamespace(apply=lambda time: None),
            startTime=self.time,
            relativeTolerance=_TOLERANCE,
            maxNumSteps=100_000,
        )

    def _get_rates(self, rates: Any, size: int) -> None:
        fmu = self.fmu
        (fmu.getDerivatives if self.is_fmi2 else fmu.getContinuousStateDerivatives)(rates, size)

    def _get_nominals(self, nominals: Any, size: int) -> None:
        """Take them from the description, since not every FMU has the function."""
        states = [one.variable.derivative for one in self.about.derivatives]
        for i in range(size):
            nominals[i] = abs(float(states[i].nominal or 1)) if len(states) == size else 1.0

    def _set(self, names: list[str], values: list[float]) -> None:
        for one, value in zip(map(self.variables.__getitem__, names), values, strict=True):
            getattr(self.fmu, f"set{one.type}")([one.valueReference], [value])

    def _get(self) -> list[float]:
        chosen = map(self.variables.__getitem__, self.signals)
        return [getattr(self.fmu, f"get{one.type}")([one.valueReference])[0] for one in chosen]

    def _log(self, *arguments: Any) -> None:
        *_, status, _category, message = arguments
        if status and message:  # a warning, or worse
            self.said = message.decode(errors="replace")


def _check_goes_on(ends: bool) -> None:
    if ends:
        raise RuntimeError("it asks to end the simulation")


def serve(folder: str) -> None:
    """Answer calls until the input ends. What the FMU prints is dropped."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this process
    answers, worker = os.fdopen(os.dup(1), "w"), None
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    # The parent ends a call that takes too long. If it is killed itself, this alarm does.
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    for line in sys.stdin:
        seconds, method, *arguments = json.loads(line)
        alarm(int(min(seconds, 1e9)) + 5)
        try:
            worker = worker or Worker(folder)
            worker.said = ""
            answer = [getattr(worker, method)(*arguments), ""]
        except Exception as error:  # FMPy raises plain exceptions
            said = f" It says: {worker.said}" if worker and worker.said else ""
            answer = [None, " ".join(f"failed: {error}{said}".split())[:500].rstrip(".")]
        alarm(0)
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
