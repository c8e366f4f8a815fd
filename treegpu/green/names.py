"""The words that people use for the five classes of the map."""

import re

from treegpu.green.rules import GRASS, GREY, LITTLE_VEGETATION, TREES, WATER

_WORDS = {
    LITTLE_VEGETATION: "little|sparse",
    WATER: "water|river|lake|pond|canal|sea",
    GREY: "gr[ae]y|road|street|roof|building|house|built|builtup|urban|paved|pavement|impervious|"
    "sealed|surface|asphalt|concrete|parking|bare|soil|sand|gravel",
    TREES: "tree|crown|canopy|forest|wood|woodland|palm|bush|bushe|shrub|hedge",
    GRASS: "grass|grassland|lawn|meadow|pasture|turf",
}


def final_class(name: str) -> str | None:
    """The class of the map that a lower-case name speaks of, if it speaks of just one."""
    words = re.split(r"[\W_\d]+", name)
    found = [k for k, own in _WORDS.items() if any(re.fullmatch(f"({own})s?", w) for w in words)]
    if {"no", "non", "not"} & set(words):
        return None
    return found[0] if len(found) == 1 or LITTLE_VEGETATION in found else None
