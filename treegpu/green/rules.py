"""A rule set: how to segment, a hierarchy of classes with fuzzy conditions, and how they merge."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from treegpu.errors import InputError, suggest

GRASS, TREES, LITTLE_VEGETATION, GREY, WATER = CLASSES = (
    "grass",
    "trees",
    "little_vegetation",
    "grey",
    "water",
)
GREEN = CLASSES[:3]
UNCLASSIFIED = "unclassified"
BORDER = "border."
SIDES = ("above", "below", "at_least", "at_most")


@dataclass(frozen=True)
class Threshold:
    """A membership that ramps between ``low`` and ``high``; if they are equal, it is a step."""

    feature: str
    side: str
    low: float
    high: float
    fixed: bool = False

    @property
    def rises(self) -> bool:
        return self.side in ("above", "at_least")


@dataclass(frozen=True)
class Logic:
    """``and`` is the minimum of the terms, ``or`` the maximum, and ``not`` one minus the term."""

    operator: str
    terms: tuple["Condition", ...]


# A number is a constant membership, and a name stands for that class's own condition.
Condition = Threshold | Logic | float | str


@dataclass(frozen=True)
class Class:
    """It competes with its siblings. An ``optional`` one is left out if a band is missing."""

    name: str
    when: Condition
    children: tuple["Class", ...] = ()
    optional: bool = False

    def family(self) -> Iterator["Class"]:
        """This class and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.family()


@dataclass(frozen=True)
class Cleanup:
    """Segments of ``source`` whose membership in ``when`` is over a half become ``target``."""

    source: str
    when: Condition
    target: str


@dataclass(frozen=True)
class Level:
    """The parameters of one level of segmentation, with weights by layer."""

    scale: float
    weights: Mapping[str, float]
    shape: float = 0.1
    compactness: float = 0.5


@dataclass(frozen=True)
class Rules:
    """A whole rule set; ``docs/rules.md`` explains each part."""

    levels: tuple[Level, ...]
    classes: tuple[Class, ...]
    merge: Mapping[str, tuple[str, ...]]
    cleanup: tuple[Cleanup, ...] = ()
    overhang: Condition = 0.0
    relative: bool = False
    grey_step: float = 1.0
    pixel_size_m: float | None = None
    least_membership: float = 0.1
    source: str = field(default="the rule set", compare=False)

    @property
    def by_name(self) -> dict[str, Class]:
        """Every class, parents first."""
        return {own.name: own for top in self.classes for own in top.family()}

    @property
    def leaves(self) -> list[str]:
        """The classes that a segment can end in, numbered from 0; ``unclassified`` is first."""
        return [UNCLASSIFIED, *(name for name, own in self.by_name.items() if not own.children)]

    def members(self, name: str) -> list[bool]:
        """Which leaves are that class or lie below it."""
        family = [name] if name == UNCLASSIFIED else [c.name for c in self.by_name[name].family()]
        return [leaf in family for leaf in self.leaves]

    @property
    def codes(self) -> list[int]:
        """Each leaf's class in the map, from 1. By default, unclassified goes with water."""
        found = [CLASSES.index(WATER) + 1] * len(self.leaves)
        for final, names in self.merge.items():
            for members in map(self.members, names):
                found = [
                    CLASSES.index(final) + 1 if m else f
                    for m, f in zip(members, found, strict=True)
                ]
        return found

    def conditions(self) -> Iterator[tuple[str, Condition]]:
        """Every condition, with its rule's name as messages give it."""
        yield from ((f"class {name}", own.when) for name, own in self.by_name.items())
        yield from ((f"clean-up rule {k}", own.when) for k, own in enumerate(self.cleanup, 1))
        yield "overhang", self.overhang

    def thresholds(self) -> list[tuple[str, Threshold]]:
        """Every threshold with its rule's name."""
        pairs = ((rule, own) for rule, when in self.conditions() for own in atoms(when))
        return [(rule, own) for rule, own in pairs if isinstance(own, Threshold)]

    def swapped(self, old: Threshold, new: Threshold) -> "Rules":
        """The rule set with that very threshold replaced."""
        return self._mapped(lambda own: new if own is old else own)

    def _mapped(self, change: Callable[[Condition], Condition]) -> "Rules":
        def condition(own: Condition) -> Condition:
            if isinstance(own, Logic):
                return replace(own, terms=tuple(map(condition, own.terms)))
            return change(own)

        def branch(own: Class) -> Class:
            return replace(own, when=condition(own.when), children=tuple(map(branch, own.children)))

        return replace(
            self,
            classes=tuple(map(branch, self.classes)),
            cleanup=tuple(replace(own, when=condition(own.when)) for own in self.cleanup),
            overhang=condition(self.overhang),
        )

    def idle(self, features: Sequence[str]) -> set[str]:
        """The optional classes that lack a feature. Any other rule that lacks one is refused."""
        found = set()
        for rule, own in self.thresholds():
            if own.feature not in features and not own.feature.startswith(BORDER):
                owner = self.by_name.get(rule.removeprefix("class "))
                if not (owner and owner.optional):
                    raise self.error(rule, lacking(own.feature, features))
                found.add(owner.name)
        return found

    def error(self, rule: str, text: str) -> InputError:
        return InputError(f"in {self.source}, {rule} {text}")


def lacking(name: str, known: Sequence[str]) -> str:
    """What to say of a feature or a layer that an image does not give."""
    band, of_scene = name.rpartition(".")[2], ("greenness", "roughness", "tone", "texture")
    if "area_m2" in known and "tone" not in known and name.startswith((*of_scene, "relative.")):
        return f"needs {name}, which describe does not give; take the segments of map_green."
    if band in ("red", "green", "blue", "nir", "ndvi", "greenness") and name.count(".") < 2:
        return (
            f"needs {name}, which this image's bands do not give; name them in file order, "
            "such as bands=[red,green,blue,nir]."
        )
    return f"names {name}, which is not known; {suggest(name, known)}"


def atoms(condition: Condition) -> Iterator[Condition]:
    """The thresholds, constants and class names in a condition."""
    if isinstance(condition, Logic):
        for term in condition.terms:
            yield from atoms(term)
    else:
        yield condition
