"""What every subcommand does with its arguments before it runs."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from optctl._core.errors import InputError


class Command(TyperCommand):
    """A command that refuses a second value for an option, where the parser would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        rest = super().parse_args(ctx, args)  # first, so that --help is always answered
        for option, times in given.items():
            if times > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise InputError(
                    f"{option.opts[0]} is given {times} times, but takes one value; keep one"
                )
        return rest
