"""What a column's name says about it."""

import re
import unicodedata
from functools import lru_cache

_TIME_WORDS = (
    "date datetime time timestamp datum zeit zeitstempel uhrzeit fecha hora heure horodatage tid "
    "dato tijd temps tiempo czas čas aika ora tarih saat дата время 日期 时间 時間 日付 時刻 日時"
)
_TIME_NAMES = (
    "t ts epoch unix unixtime elapsed millis micros second seconds sec secs minute minutes hour "
    "hours day days week month year years decimalyear doy dayofyear step when lastchanged "
    "xvalue"
)
_TIME_QUALIFIERS = (
    "s ms us ns sec secs seconds min minutes h hours d days utc gmt local unix epoch elapsed stamp "
    "of and sample"
)
_COUNTERS = "id index idx no nr num n record recordno row rowid entryid sample seq unnamed"
_HINTS_OF_TIME = "dt ts utc epoch unix uptime runtime created updated recorded measured logged"
_HOURS = "hour hours hr hh time hhmm hhmmss hrmn stunde std heure hora uur timme klo godzina"
# Words for what a reading is of, or from.
_SENSORS = (
    "sensor entity device station stations stn site channel probe node mote meter logger host "
    "topic metric measurement field variable parameter param quantity series element pollutant "
    "instance serial mac eui deveui gerät kanal messstelle fühler capteur appareil sonde sonda "
    "dispositivo estación estacion sensore датчик"
)
_IDS = "id ids no nr num number name names code cd key uid"
_PLACES = "name label location room zone place tag type kind unit source city address raum ort"
# Words for a remark on a reading, or for a part of the calendar.
_REMARKS = (
    "status state flag quality qc mode note notes comment remark event alarm level dir direction "
    "condition conditions weather trend weekday day dow month quarter season period shift tide"
)
_PARTS = {
    "year": "year yr yy yyyy jahr année annee año ano anno jaar år rok vuosi 年",
    "month": "month mo mon mm monat mois mes mês mese maand månad måned miesiąc kuukausi 月",
    "day": "day dy dd tag jour día dia giorno dag dzień päivä 日",
    "hour": "hour hr hh stunde heure hora ora uur timme godzina 時 时",
    "minute": "minute min mn mi mm minuto minuut minut 分",
    "second": "second sec ss sekunde seconde segundo 秒",
}


def words_of(name: str) -> list[str]:
    """A name's words, whatever their case and punctuation."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def _before_unit(name: str) -> str:
    return re.split(r"[(\[,]", unicodedata.normalize("NFKC", name))[0]


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    return "".join(words_of(name))


@lru_cache(maxsize=4096)
def stem_of(name: str) -> str:
    """A name's key without the unit or serial number after it: `temp` for `Temp, °C (S/N 7)`."""
    return key_of(_before_unit(name))


@lru_cache(maxsize=4096)
def names_time(name: str) -> bool:
    """True for `Time (s)` and `timestamp_ms`, but not for `response_time`."""
    known = {*_TIME_WORDS.split(), *_TIME_NAMES.split()}
    words = set(words_of(_before_unit(name)))
    if name.strip()[:1] == "T" and words == {"t"}:
        return False  # temperature
    if len(words) == 2 and words_of(name)[-1] == "at":
        return True  # created_at
    core = words - set(_TIME_QUALIFIERS.split())
    return stem_of(name) in known or (bool(core) and core <= {*_TIME_WORDS.split(), "t"})


def _words(name: str) -> list[str]:
    """The words before any unit, with those of `sensorId` apart."""
    return words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _before_unit(name)))


@lru_cache(maxsize=4096)
def mentions_time(name: str) -> bool:
    """True also for `MESS_DATUM` and `response_time`, where only the cells can settle it."""
    hints = {*_TIME_WORDS.split(), *_HINTS_OF_TIME.split()}
    is_pattern = key_of(name).startswith(("yyyymm", "aaaamm", "jjjjmm"))
    return names_time(name) or is_pattern or not hints.isdisjoint(_words(name))


def names_hour(name: str) -> bool:
    """True for a name that, beside a date, means the time of day."""
    return names_date(name) or not set(_HOURS.split()).isdisjoint(_words(name)[:1])


def names_part(name: str, part: str) -> bool:
    return stem_of(name) in _PARTS[part].split()


def names_sensor(name: str) -> bool:
    """True for `sensor`, `entity_id` and `Station name`, but not for `sensor_status`."""
    words = [word for word in _words(name.rpartition(".")[2]) if word not in _IDS.split()]
    return bool(words) and re.sub(r"(?:id|name)$", "", words[-1]) in _SENSORS.split()


def names_sensor_id(name: str) -> bool:
    """True if even whole numbers under this name say which sensor it is."""
    words = _words(name)
    is_id = bool(words) and (words[-1] in _IDS.split() or words[-1].endswith("id"))
    return names_sensor(name) and (is_id or words[-1] in ("stn", "station", "site", "serial"))


def names_place(name: str) -> bool:
    """True for a name that may say which sensor it is, such as `room` or `id`."""
    return not {*_PLACES.split(), "id"}.isdisjoint(_words(name)[-1:])


def names_remark(name: str) -> bool:
    return not set(_REMARKS.split()).isdisjoint(_words(name)[-1:])


def names_date(name: str) -> bool:
    """True for a time's name that gives no unit."""
    words = set(words_of(name))
    return bool(words) and words <= {*_TIME_WORDS.split(), "stamp", "utc", "local"}


def names_counter(name: str) -> bool:
    return name == "#" or stem_of(name).rstrip("0") in _COUNTERS.split()


def date_parts(names: list[str]) -> list[int]:
    """The columns of year, month, day and so on, for as far as they run; `mm` can be either."""
    found: list[int] = []
    for spellings in _PARTS.values():
        matches = [
            index
            for index, name in enumerate(names)
            if stem_of(name) in spellings.split() and index not in found
        ]
        # `min` and `mm` are common names for readings, so a clock's parts must stand together.
        if not matches or (len(found) > 3 and matches[0] != found[-1] + 1):
            break
        found.append(matches[0])
    return found if len(found) > 1 else []
