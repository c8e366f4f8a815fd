"""The names and units under which stations export their measurements."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from treegpu.io.files import plain


@dataclass(frozen=True)
class Quantity:
    """``units`` gives each one's gain and offset; the first is the usual one, and the one kept."""

    names: str
    units: Mapping[str, tuple[float, float]]
    low: float
    high: float

    def is_named(self, name: str) -> bool:
        return re.fullmatch(self.names, name) is not None


_DEGREES = {"°C": (1, 0.0), "K": (1, -273.15), "°F": (5 / 9, -160 / 9)}
_PERCENT = {"%": (1, 0.0), "fraction": (100, 0.0)}
_PRESSURE = {
    "kPa": (1, 0.0),
    "hPa": (0.1, 0.0),
    "Pa": (0.001, 0.0),
    "mmHg": (0.13332, 0.0),
    "inHg": (3.3864, 0.0),
}
_SPEED = {
    "m/s": (1, 0.0),
    "km/h": (1 / 3.6, 0.0),
    "mph": (0.44704, 0.0),
    "knots": (0.51444, 0.0),
    "km/day": (1 / 86.4, 0.0),
}
# Sums are in joules a square metre, over a row's interval unless they say otherwise.
SUMS = {
    "MJ/m²": (1e6, 0.0),
    "kJ/m²": (1e3, 0.0),
    "J/cm²": (1e4, 0.0),
    "Wh/m²": (3600, 0.0),
    "kWh/m²": (3.6e6, 0.0),
    "ly": (41840, 0.0),
}
_LIGHT = {
    "W/m²": (1, 0.0),
    "kW/m²": (1e3, 0.0),
    "MJ/m²/h": (1e6 / 3600, 0.0),
    "MJ/m²/day": (1e6 / 86400, 0.0),
    "ly/day": (41840 / 86400, 0.0),
    **SUMS,
}

_AIR, _HUMID = (
    "(air)?(t|temp|temperature|temperatura|temperatur)(air)?|ta|airt|airtc|t2m",
    "(rel|relative)?(hum|humidity|humedad)|rh|hr|rh2m",
)


def _usual(names: str) -> str:
    return f"(mean|avg|average)?({names})([0-9]+m)?(mean|avg|average|med)?"


def _end(end: str, names: str) -> str:
    return f"({end}|{end}imum)({names})|({names})(2m)?({end}|{end}imum)"


QUANTITIES = {
    "temperature": Quantity(_usual(_AIR), _DEGREES, -70, 60),
    "max_temperature": Quantity(f"{_end('max', _AIR)}|tx", _DEGREES, -70, 60),
    "min_temperature": Quantity(f"{_end('min', _AIR)}|tn", _DEGREES, -70, 60),
    "humidity": Quantity(_usual(_HUMID), _PERCENT, 0, 105),
    "max_humidity": Quantity(_end("max", _HUMID), _PERCENT, 0, 105),
    "min_humidity": Quantity(_end("min", _HUMID), _PERCENT, 0, 105),
    "dew_point": Quantity(_usual("dewpoint(temp|temperature)?|tdew|td|dewpt"), _DEGREES, -80, 40),
    "vapour_pressure": Quantity(_usual("ea|vp|vapou?r(pressure|pres)"), _PRESSURE, 0, 7.5),
    "wind": Quantity(_usual("wind(speed|spd)?|ws|wsms|wspd|u|u2|uz|ws2m|ff|viento"), _SPEED, 0, 60),
    "radiation": Quantity(
        _usual(
            "(solar|global|shortwave)?(radiation|rad)|solar|shortwave|rs|sdn|swin|ghi|srad|"
            "solrad|radiacion(solar)?|slrk?w|slrmjtot"
        ),
        _LIGHT,
        -30,
        1500,
    ),
    "longwave": Quantity(_usual("longwave(radiation)?|lwin|ldn"), _LIGHT, 50, 650),
    "sunshine": Quantity(
        "sunshine(hours|duration)?|sunhours|sun", {"h": (1, 0.0), "min": (1 / 60, 0.0)}, 0, 24
    ),
    "pressure": Quantity(
        _usual("(air|atm|station|barometric)?(pressure|pres|press)|bp|patm"), _PRESSURE, 45, 110
    ),
}
_SPELLINGS = {
    "°C": "°?c|degc|celsius|degreesc|oc", "K": "°?k|kelvin", "°F": "°?f|degf|fahrenheit|degreesf",
    "%": "%|percent|pct", "hPa": "hpa|mbar|mb", "km/h": "kmhr?1?|kph",
    "m/s": "mps|m(eters?|etres?)?(per)?s(ec|econd)?1?",
    "knots": "knots?|kts?|kn", "km/day": "kmd(ay)?1?", "W/m²": "w(sq)?m2?", "h": "h|hrs?|hours?",
    "min": "min|minutes", "MJ/m²/h": "mjm2h(r|our)?1?", "MJ/m²/day": "mjm2d(ay)?1?",
    "kWh/m²": "kwhm2(d|day)?", "ly": "ly|langleys?", "ly/day": "(ly|langleys?)d(ay)?1?",
}  # fmt: skip


def unit_named(text: str, quantity: Quantity) -> str | None:
    """The quantity's unit that a text spells."""
    own = re.sub(r"[^a-z0-9%°]", "", unicodedata.normalize("NFKC", text).lower())
    return next((u for u in quantity.units if re.fullmatch(_SPELLINGS.get(u, plain(u)), own)), None)


def readings(title: str) -> list[tuple[str, str]]:
    """The ways to part a column's title into a plain name and a unit's text."""
    if bracketed := re.fullmatch(r"(.*?)[(\[](.*)[)\]](.*)", title):
        return [(plain(bracketed[1] + bracketed[3]), bracketed[2])]
    cuts = [found.start() for found in re.finditer(r"[\s_,°%/]", title)]
    return [(plain(title), ""), *((plain(title[:cut]), title[cut:]) for cut in reversed(cuts))]


def identified(title: str) -> tuple[str, str] | None:
    """The quantity that a title names, and the text of its unit."""
    bracketed = len(options := readings(title)) == 1
    for name, unit in options:
        for key, quantity in QUANTITIES.items():
            if quantity.is_named(name) and (bracketed or not unit or unit_named(unit, quantity)):
                return key, unit or "%" * ("%" in title)
    return None
