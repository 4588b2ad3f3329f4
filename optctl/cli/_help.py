"""Help that lists each target's controllers, profiles and signals, loaded only when asked for."""

from typing import Any

from ._command import Command


class TargetsCommand(Command):
    """A command whose help ends with the bundled targets."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        from optctl._core.limits import as_limits
        from optctl._core.names import join_label
        from optctl.studies import TARGETS, find_target

        for name in TARGETS:
            target = find_target(name)
            plant = target.plant()
            signals = (join_label(signal, plant.units.get(signal)) for signal in plant.signals)
            columns = (join_label(*column) for column in target.profile_signals.items())
            profiles = f"{', '.join(target.profiles)}; or a file with time and any of "
            limits = "; ".join(limit.text for limit in as_limits(target.limits))
            kinds = target.compared_kinds if ctx.info_name == "compare" else target.kinds
            with formatter.section(f"Target {name}"):
                formatter.write_text(target.summary)
                formatter.write_dl(
                    [
                        *((f"--governor {kind}", text) for kind, text in kinds.items()),
                        ("--profile", profiles + ", ".join(columns)),
                        ("limits", limits or "none"),
                        ("signals", ", ".join(signals)),
                    ]
                )
