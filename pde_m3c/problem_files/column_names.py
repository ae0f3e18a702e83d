"""Which coordinate a column holds, by the names that people give it."""

import re
import unicodedata

_LONGITUDE, _LATITUDE = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
_AXES: dict[str, list[tuple[str, ...]]] = {
    "x": [("x",), ("easting", "east", "utmx", "utme"), _LONGITUDE],
    "y": [("y",), ("northing", "north", "utmy", "utmn"), _LATITUDE],
    "z": [("z",)],
    "": [("",)],
}
_OWNERS = {
    "": ("",),
    "source": ("source", "sources", "s", "src", "sou", "shot", "tx", "transmitter"),
    "receiver": ("receiver", "receivers", "r", "rec", "rcv", "rx", "g", "geophone", "detector"),
}
_UNIT = re.compile(r"[(\[].*|[_ ](m|km|cm|mm|ft|deg|degrees?|dd)$")
_FILLER = re.compile(r"coord(inate)?s?|pos(ition)?s?|[\W_]")


def _bare(name: str) -> str:
    """Without case, units, punctuation and words that say nothing."""
    return _FILLER.sub("", _UNIT.sub("", unicodedata.normalize("NFKC", name).casefold().strip()))


def _spellings(owner: str, words: tuple[str, ...]) -> set[str]:
    return {one for a in _OWNERS[owner] for b in words for one in (a + b, b + a)}


def are_degrees(owner: str, x: str, y: str) -> bool:
    """Whether these names are those of a longitude and a latitude."""
    pairs = (_bare(x), _LONGITUDE), (_bare(y), _LATITUDE)
    return all(
        name in _spellings(owner, words) or name.endswith(words[-1]) for name, words in pairs
    )


def matching(names: list[str], owner: str, axis: str) -> list[str]:
    """Those of the `names` that fit best. With no `axis`, they are arrays of whole positions."""
    if (key := "_".join(filter(None, (owner, axis)))) in names:
        return [key]
    for words in _AXES[axis]:
        spelt = _spellings(owner, words)
        spelt |= {"xy", "xyz", "points"} if not key else set()
        if found := [
            name for name in names if name and _bare(name) in spelt and (_bare(name) or not key)
        ]:
            return found
    return []
