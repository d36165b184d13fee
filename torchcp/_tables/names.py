"""What a column's name says of its role."""

import functools
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Literal

from ..data._stamps import month_number

Meaning = Literal["value", "measure", "user", "item", "mode", "event", "id", "remark", "unknown"]

# The more telling names come first.
USERS = (
    "user|u|uid",
    "customer|cust|visitor|client|member|reviewer|account|person|listener|buyer|shopper|reader|viewer|"
    "player|student|who",
    "session|basket|playlist|guest",
)
ITEMS = (
    "item|i|iid",
    "product|movie|film|article|book|song|track|video|game|venue|asin|sku|isbn|stock|joke|recipe|anime|"
    "business|news|page|post|ad|app|course|poi|what",
    "artist|title|url",
)
_MODES = (
    "site|station|sensor|device|store|shop|location|region|country|city|subject|patient|participant|sample|"
    "trial|run|channel|variable|parameter|indicator|context|condition|tag|activity|hour|day|weekday|week|"
    r"month|quarter|season|period|year|head|relation|tail|row|col|[jk]|(mode|dim|idx|index|i)\d"
)
_EVENTS = "invoice|order|transaction|receipt|event|record|booking|ticket|request"
_ID_ENDING = "id|idx|index|key|no|nr|num|number|code"
_ID_WORDS = (
    "id|ids|uuid|guid|zip|zipcode|postcode|postal|plz|fips|phone|telephone|isbn|ean|gtin|barcode|sku|asin|"
    "iban|ssn|serial|rownames?"
)
_MEASURES = (
    "v|val|values?|ratings?|stars?|score|counts?|amount|quantity|qty|measurement|sales|revenue|price|"
    "reading|signal|intensity|temp|temperature|height|weight|age|plays|clicks|views|freq|frequency"
)
_REMARKS = (
    "notes?|remarks?|comments?|description|memo|flags?|qc|bemerkung(en)?|anmerkung|kommentar|notiz|filled"
)
_OUTCOMES = (
    "click(ed|s)?|liked?|bought|purchased?|converted|conversion|watched|played|label|target|outcome|y|"
    "response|reward|relevant|interacted|installed|booked|plays|views|count|quantity|qty"
)
_TIME = re.compile(
    r"(\b|date|unix|event)time\b|stamp\b|\b(date|datum|zeit|epoch|ts|t|dt|when|created|updated)\b| at$"
)
_ORDERS = ("time", "t", "ts", "date", "day", "step", "order", "position", "seq", "sequence")


@functools.lru_cache(16, typed=True)  # each test of a name asks again
def plain_name(name: Hashable) -> str:
    """A name without the differences that people do not notice: case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


@functools.lru_cache(4096, typed=True)
def meaning(name: Hashable) -> Meaning:
    words = _words(name)
    if plain_name(name) in ("value", "rating"):
        return "value"
    for stems, found in (("|".join(USERS), "user"), ("|".join(ITEMS), "item"), (_MODES, "mode")):
        if is_called(name, stems):
            return found  # type: ignore[return-value]
    if is_called(name, _EVENTS):
        return "event"
    if names_an_id(name):
        return "id"
    if _has(words[-1:], _REMARKS):
        return "remark"
    return "measure" if _has(words, _MEASURES) else "unknown"


def is_called(name: Hashable, stems: str) -> bool:
    """Whether a name is one of the stems, as user, UserID and user_id:token are."""
    return bool(re.fullmatch(rf"({stems})(s?[-.]?({_ID_ENDING}|name))?(:\w+)?", plain_name(name)))


def names_an_id(name: Hashable) -> bool:
    words = _words(name)
    stems = "|".join([*USERS, *ITEMS, _MODES, _EVENTS, _ID_WORDS])
    compound = re.fullmatch(rf"({stems})s?({_ID_ENDING})", "".join(words))
    return bool(compound) or _has(words[-1:], f"{_ID_WORDS}|code") or _has(words[:1], "id")


def names_an_outcome(name: Hashable) -> bool:
    """Whether a column may say of each row of a log if it is a click."""
    return _has(_words(name), _OUTCOMES)


def names_a_moment(name: Hashable) -> bool:
    return bool(_TIME.search(" ".join(_words(name))))


def names_an_order(name: Hashable) -> bool:
    return plain_name(name) in _ORDERS


def in_a_series(names: Iterable[Hashable]) -> set[Hashable]:
    """The names that continue two others, as 2020, 2021, 2022 or probe1, probe2, probe3 do."""
    families: dict[str, list[Hashable]] = {}
    for name in names:
        if isinstance(name, str) and meaning(name) != "mode":
            stem = "Jan0" if month_number(name.strip()) else re.sub(r"\d+", "0", name.strip())
            families.setdefault(stem, []).append(name)
    families.pop("column0", None)
    return {name for family in families.values() if len(family) >= 3 for name in family}


@functools.lru_cache(16, typed=True)
def _words(name: Hashable) -> tuple[str, ...]:
    text = re.sub(r":\w+$", "", str(name))
    return tuple(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", text).casefold().split())


def _has(words: Iterable[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)
