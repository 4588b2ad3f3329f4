"""Limits as text: their margins on traces, and their linear rows for a design."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from .arrays import Array, as_positive
from .errors import InputError, SizeLimitError
from .expressions import Node, apply, evaluate, parse_comparison
from .names import unknown_name

MAX_LIMITS = 10_000
MAX_ROWS = 4096  # from one limit
MAX_TOTAL_ROWS = 20_000


@dataclass(frozen=True)
class Limit:
    """A limit on named signals, such as `"-0.1 <= speed <= 0.1"` or `"abs(rate(u)) <= 2"`.

    Plain text serves wherever a limit is expected; this class adds the options.

    Attributes:
        text: Comparisons of arithmetic on signals, in absolute values. It is parsed, never run.
        name: What reports call the limit; by default its text.
        soft: Whether MPC may break the limit at a cost. Governors keep every limit.
        margin: How far inside the limit a design stays, in the units of the text.
        linearize: Whether a design may replace a nonlinear limit by its tangent at the operating
            point. The guarantee is then for the tangent alone.
        tolerance: By how much a run may pass the limit before it counts as broken. Designs ignore
            it, and a saved controller does not keep it.

    Examples:
        >>> float(Limit("oer >= 1.8").slack({"oer": 1.75}).round(2))
        -0.05
    """

    text: str
    name: str = ""
    _: KW_ONLY
    soft: bool = False
    margin: float = 0.0
    linearize: bool = False
    tolerance: float = 0.0
    _sides: tuple[tuple[Node, Node], ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_sides", tuple(parse_comparison(self.text)))
        object.__setattr__(self, "name", self.name or self.text)
        as_positive(self.margin, "margin", allow_zero=True)
        as_positive(self.tolerance, "tolerance", allow_zero=True)
        if not self.signals:
            raise InputError(f"the limit {self.text!r} names no signal; write one as 'y1 <= 2'")

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The names in the text, in order."""
        leaves = (leaf for pair in self._sides for side in pair for leaf in side.leaves())
        return tuple(dict.fromkeys(leaf.name for leaf in leaves if leaf.name != "pi"))

    def check_signals(self, known: Iterable[str]) -> None:
        """Raise, with the nearest valid names, if the text names a signal that is not known."""
        names = list(known)
        for name in self.signals:
            if name not in names:
                error = unknown_name("signal", name, names)
                raise type(error)(f"in the limit {self.text!r:.120}: {error}")

    @property
    def is_linear(self) -> bool:
        """Whether the limit is a set of linear rows, which a design takes as they are."""
        return self._rows() is not None

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The lowest and highest value, if the limit is just that on one signal; else None."""
        rows, term = self._rows(), ("signal", self.signals[0])
        if rows is None or any(list(row.terms) != [term] or not row.terms[term] for row in rows):
            return None
        levels = [(row.terms[term] > 0, -row.constant / row.terms[term]) for row in rows]
        return (
            max((level for is_upper, level in levels if not is_upper), default=-math.inf),
            min((level for is_upper, level in levels if is_upper), default=math.inf),
        )

    def _rows(self) -> list["Affine"] | None:
        try:
            return affine_rows(Limit(self.text), dict.fromkeys(self.signals, 0.0))
        except InputError:
            return None

    def slack(self, signals: Mapping[str, Any], dt: float | None = None) -> Any:
        """Return the distance to the limit in the units of its text; negative is a violation.

        Args:
            signals: Numbers, traces or CasADi symbols by name.
            dt: The sample time of traces. Without it the signals are at rest: every rate is 0.
        """
        return apply("min", self.slacks(signals, dt))

    def slacks(
        self,
        signals: Mapping[str, Any],
        dt: float | None = None,
        *,
        rates: Mapping[str, Any] | None = None,
    ) -> list[Any]:
        """As `slack`, for each comparison in the text. `rates` may give the rates by name."""
        self.check_signals(signals)
        rates = rates or {
            name: 0.0 if dt is None else np.diff(signals[name], prepend=signals[name][:1]) / dt
            for name in self.signals
        }
        return [evaluate(Node("-", pair[::-1]), signals, rates) for pair in self._sides]


@runtime_checkable
class HalfSpaces(Protocol):
    """A polytope, as the packages below `sets` know it."""

    @property
    def A(self) -> Array: ...
    @property
    def b(self) -> Array: ...


Limits: TypeAlias = str | Limit | HalfSpaces | Iterable[str | Limit | HalfSpaces]
Term: TypeAlias = tuple[str, str]  # ("signal" or "rate", the signal's name)


def as_limits(limits: Limits, outputs: Iterable[str] = ()) -> tuple[Limit, ...]:
    """Return `Limit` objects from text, limits, or a polytope over `outputs` (one a row)."""
    # A check against the protocol is slow, so the usual types are ruled out first.
    several = isinstance(limits, list | tuple) or not (
        isinstance(limits, str | Limit | HalfSpaces) or not isinstance(limits, Iterable)
    )
    given: list[Any] = list(islice(limits, MAX_LIMITS + 1)) if several else [limits]  # type: ignore[arg-type]
    check_limit_count(sum(len(item.A) if _is_polytope(item) else 1 for item in given))
    names = tuple(outputs)
    result = []
    for item in given:
        if _is_polytope(item):
            result += _polytope_limits(item, names)
        else:
            result.append(item if isinstance(item, Limit) else Limit(item))
    return tuple(dict.fromkeys(result))


def check_limit_count(number: int) -> None:
    """Raise if there are too many limits. Call it before any of them is parsed."""
    if number > MAX_LIMITS:
        raise SizeLimitError(
            f"there are more than {MAX_LIMITS:,} limits; leave out those that others imply"
        )


def _is_polytope(item: Any) -> bool:
    return not isinstance(item, str | Limit) and isinstance(item, HalfSpaces)


def quoted(name: str) -> str:
    """Return a signal's name as a limit's text must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def linear_text(row: Iterable[float], names: Iterable[str]) -> str:
    """Return a weighted sum, such as `x - 2.0 * y`; empty if every weight is 0."""
    pairs = zip(row, names, strict=True)
    terms = ({1.0: "", -1.0: "-"}.get(a, f"{a!r} * ") + name for a, name in pairs if a)
    return " + ".join(terms).replace("+ -", "- ")


def _polytope_limits(polytope: HalfSpaces, outputs: tuple[str, ...]) -> list[Limit]:
    if polytope.A.shape[1] != len(outputs):
        raise InputError(
            f"the polytope of limits has dimension {polytope.A.shape[1]}, but there are "
            f"{len(outputs)} outputs; give one column for each, or write the limits as text"
        )
    limits = []
    for row, bound in zip(polytope.A.tolist(), np.ravel(polytope.b).tolist(), strict=True):
        if bound < math.inf:
            left = linear_text(row, map(quoted, outputs)) or f"0 * {quoted(outputs[0])}"
            limits.append(Limit(f"{left} <= {bound!r}"))
    return limits


@dataclass(frozen=True)
class Affine:
    """`constant + sum(coefficient * term)`."""

    terms: Mapping[Term, float]
    constant: float

    def __add__(self, other: "Affine") -> "Affine":
        keys = {**self.terms, **other.terms}
        terms = {key: self.terms.get(key, 0.0) + other.terms.get(key, 0.0) for key in keys}
        return Affine(terms, self.constant + other.constant)


def affine_rows(limit: Limit, point: Mapping[str, float]) -> list[Affine]:
    """Return expressions that are all at most 0 exactly where the limit, with its margin, holds.

    `point` has the value of every known signal at the operating point.
    """
    limit.check_signals(point)
    pieces = _Pieces(limit, point)
    rows = [
        piece + Affine({}, limit.margin)
        for pair in limit._sides
        for piece in pieces.of(Node("-", pair), 1.0)
    ]
    if not all(math.isfinite(a) for row in rows for a in (row.constant, *row.terms.values())):
        raise InputError(
            f"the limit {limit.text!r:.120} is not a finite number at the operating point; "
            "look for a division by zero, or a root or logarithm of a negative number"
        )
    return rows


@dataclass
class _Pieces:
    """Writes `factor * node` as the maximum of affine expressions."""

    limit: Limit
    point: Mapping[str, float]

    def is_constant(self, node: Node) -> bool:
        return all(leaf.name not in self.point for leaf in node.leaves())

    def of(self, node: Node, factor: float) -> list[Affine]:
        if self.is_constant(node):
            return [Affine({}, factor * float(evaluate(node, {})))]
        if node.kind in ("signal", "rate"):
            return [Affine({(node.kind, node.name): factor}, 0.0)]
        first, last = node.children[0], node.children[-1]
        if node.kind == "negate":
            return self.of(first, -factor)
        if node.kind in ("+", "-"):
            left = self.of(first, factor)
            right = self.of(last, factor if node.kind == "+" else -factor)
            self.check_size(len(left) * len(right))
            return [a + b for a in left for b in right]
        if node.kind == "*" and self.is_constant(first):
            return self.of(last, factor * float(evaluate(first, {})))
        if node.kind in ("*", "/") and self.is_constant(last):
            scaled = Node(node.kind, (Node("number", number=factor), last))
            return self.of(first, float(evaluate(scaled, {})))
        if node.kind in ("abs", "max", "min"):
            return self.extreme(node, factor)
        return [self.tangent(node, factor)]

    def extreme(self, node: Node, factor: float) -> list[Affine]:
        if (factor > 0) if node.kind == "min" else (factor < 0):
            raise InputError(
                f"the limit {self.limit.text!r:.120} is not convex: it allows either of two "
                "regions; keep the side on which the plant runs"
            )
        branches = [(child, factor) for child in node.children]
        if node.kind == "abs":
            branches.append((node.children[0], -factor))
        pieces: list[Affine] = []
        for child, child_factor in branches:
            pieces += self.of(child, child_factor)
            self.check_size(len(pieces))
        return pieces

    def check_size(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise SizeLimitError(
                f"the limit {self.limit.text!r:.60} expands to more than {MAX_ROWS} rows; "
                "use fewer abs, min and max"
            )

    def tangent(self, node: Node, factor: float) -> Affine:
        if not self.limit.linearize:
            raise InputError(
                f"the limit {self.limit.text!r:.120} is not linear; multiply out any division, or "
                "accept its tangent at the operating point with Limit(text, linearize=True)"
            )
        import casadi

        terms = list({(n.kind, n.name): 0 for n in node.leaves() if n.name in self.point})
        symbols = casadi.SX.sym("term", len(terms))
        signals, rates = (
            {name: symbols[i] for i, (kind, name) in enumerate(terms) if kind == wanted}
            for wanted in ("signal", "rate")
        )
        at = np.array([self.point[name] if kind == "signal" else 0.0 for kind, name in terms])
        expression = factor * evaluate(node, signals, rates)
        both = casadi.Function("f", [symbols], [expression, casadi.gradient(expression, symbols)])
        value, gradient = (np.ravel(result.full()) for result in both(at))
        with np.errstate(all="ignore"):
            constant = float(value[0] - gradient @ at)
        return Affine(dict(zip(terms, gradient.tolist(), strict=True)), constant)


def smooth_slacks(limit: Limit, signals: Mapping[str, Any], rates: Mapping[str, Any]) -> list[Any]:
    """Return a limit's slacks, less its margin. A linear one has a row for each side of a kink."""
    if not limit.is_linear:
        return [slack - limit.margin for slack in limit.slacks(signals, rates=rates)]
    values = {"signal": signals, "rate": rates}
    return [
        -row.constant - sum(a * values[kind][name] for (kind, name), a in row.terms.items())
        for row in affine_rows(limit, dict.fromkeys(limit.signals, 0.0))
    ]
