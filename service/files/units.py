"""The units that may follow a number in a cell, and how their prefixes scale it."""

from decimal import Decimal

# Spelled as after Unicode's NFKC, which turns the micro sign into mu and m³ into m3.
_SI = {"p": -12, "n": -9, "μ": -6, "u": -6, "m": -3, "c": -2, "h": 2}
_SI |= {"k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_BINARY = {"Ki": 10, "Mi": 20, "Gi": 30, "Ti": 40}
_PREFIXED = (
    "W Wh VA VAh var VAr varh V A Ah Hz Pa bar g m L l J N Ω ohm s lx lm Sv Sv/h Gy S/cm S/m "
    "g/m3 g/L g/l mol/L mol/mol W/m2 Wh/m2 J/m2 m/s m/h L/s L/min L/h l/s l/min l/h"
)
_DIGITAL = "B b bit B/s b/s bit/s bps"
_PLAIN = (
    "° °C °F *C *F oC oF C F K deg degC degF degT % %RH %rH ‰ ppm ppb psi inHg mmHg atm mph kn kt "
    "kts knots lux dB dBm dBA rpm bpm ft in mi lb lbs m2 m3 m3/s m3/h m/s2 cfs gal NTU pH $ € £ ¥"
)
_SECONDS = {"sec": 1, "min": 60, "mins": 60, "hour": 3600, "hours": 3600}
_SECONDS |= {"day": 86400, "days": 86400, "week": 604800, "weeks": 604800}

#: Each known unit's base, and how many of the base it is.
UNITS: dict[str, tuple[str, Decimal]] = {
    **{
        prefix + base: (base, Decimal(10) ** power)
        for base in f"{_PREFIXED} {_DIGITAL}".split()
        for prefix, power in _SI.items()
        if prefix + base != "pm" and (power > 2 or base not in _DIGITAL.split())
    },
    **{
        prefix + base: (base, Decimal(2**power))
        for base in _DIGITAL.split()
        for prefix, power in _BINARY.items()
    },
    **{unit: (unit, Decimal(1)) for unit in f"{_PREFIXED} {_DIGITAL} {_PLAIN}".split()},
    **{unit: ("s", Decimal(seconds)) for unit, seconds in _SECONDS.items()},
}

#: What dashboards put after a large number that has no unit: 1.2 K, 3 Mil.
MULTIPLES = {"k": 10**3, "K": 10**3, "M": 10**6, "Mil": 10**6, "G": 10**9, "Bil": 10**9}


def base_of(unit: str) -> tuple[str, Decimal]:
    """`("W", 1000)` for `kW`. A unit that is not known is its own base."""
    return UNITS.get(unit) or (unit, Decimal(1))


def scaled(number: float, factor: Decimal) -> float:
    """The product in decimal arithmetic, so that 1.15 kW is 1150 W and not 1149.9999999999998."""
    return float(Decimal(repr(number)) * factor)
