"""The units that a header may name, and conversion between those of one quantity."""

import math
import re
import unicodedata
from dataclasses import dataclass

from optctl._core.arrays import Array


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `value * factor + offset` in the quantity's first unit."""

    symbol: str
    quantity: str
    factor: float
    offset: float = 0.0


# The first spelling is the symbol. Letter case, spaces and dots do not count.
_FACTORS: dict[str, dict[str, float]] = {
    "time": {
        "s sec secs second seconds sek": 1.0,
        "ms msec millisecond milliseconds": 1e-3,
        "us \u03bcs usec microseconds": 1e-6,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d days": 86400.0,
    },
    "speed": {
        "m/s mps m/sec ms-1 ms^-1 meters/second meters/sec metres/second": 1.0,
        "km/h kph kmh kmph km/hr kmh-1 kmh^-1 kilometers/hour kilometres/hour": 1 / 3.6,
        "mph mi/h mi/hr miles/h miles/hr miles/hour": 0.44704,
        "ft/s": 0.3048,
        "kn knot knots": 1852 / 3600,
    },
    "power": {"kW kilowatt kilowatts": 1.0, "W watt watts": 1e-3, "MW": 1e3, "mW": 1e-6},
    "current": {"A amp amps ampere amperes": 1.0, "mA": 1e-3, "kA": 1e3},
    "voltage": {"V volt volts": 1.0, "mV": 1e-3, "kV": 1e3},
    "pressure": {
        "Pa": 1.0,
        "hPa": 1e2,
        "kPa": 1e3,
        "MPa": 1e6,
        "bar bara": 1e5,
        "mbar": 1e2,
        "atm": 101325.0,
        "psi psia": 6894.757293168,
    },
    "flow": {"g/s": 1.0, "kg/s": 1e3, "kg/h kg/hr": 1 / 3.6, "g/min": 1 / 60},
    "rotation": {
        "rad/s": 1.0,
        "rpm 1/min rev/min": math.pi / 30,
        "krpm": 1e3 * math.pi / 30,
        "deg/s \u00b0/s": math.pi / 180,
    },
    "angle": {"rad": 1.0, "deg \u00b0 degree degrees": math.pi / 180},
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3},
    "temperature": {"K kelvin": 1.0, "degC \u00b0C celsius": 1.0},
    "ratio": {"-": 1.0, "% percent pct": 0.01},
}
_OFFSETS = {"degC": 273.15}
_EXACT = {
    spelling: Unit(symbol := spellings.split()[0], quantity, factor, _OFFSETS.get(symbol, 0.0))
    for quantity, factors in _FACTORS.items()
    for spellings, factor in factors.items()
    for spelling in spellings.split()
}
# Only the case tells a megawatt from a milliwatt, and a knot from a kilonewton.
_ANY_CASE = {key.lower(): unit for key, unit in _EXACT.items() if key not in ("MW", "mW", "kn")}


def find_unit(text: str) -> Unit | None:
    """Return the unit that a text spells, if it is a known one."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    plain = re.sub(r"[\s_]+per[\s_]+", "/", plain, flags=re.IGNORECASE)
    plain = re.sub(r"[\s.*\u00b7]", "", plain)
    return _EXACT.get(plain) or _ANY_CASE.get(plain.lower())


def symbol_of(text: str) -> str:
    """Return a known unit's usual symbol, and any other text as it is."""
    unit = find_unit(text)
    return unit.symbol if unit else text.strip()


def quantity_of(text: str) -> str | None:
    """Return what a unit measures, such as `"speed"`."""
    unit = find_unit(text)
    return unit.quantity if unit else None


def symbols_like(text: str) -> list[str]:
    """Return the units that can be converted to this one."""
    same = (unit.symbol for unit in _EXACT.values() if unit.quantity == quantity_of(text))
    return list(dict.fromkeys([symbol_of(text), *same]))


def convert(values: Array, given: str, wanted: str) -> Array | None:
    """Return values in another unit, or None if the two do not measure the same thing."""
    source, target = find_unit(given), find_unit(wanted)
    if source is None or target is None:
        return values if given.replace(" ", "") == wanted.replace(" ", "") else None
    if source.quantity != target.quantity:
        return None
    return (
        values * (source.factor / target.factor) + (source.offset - target.offset) / target.factor
    )
