"""Rule sets as YAML. The text is data: it is checked piece by piece, and none of it is run."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from importlib.resources import files
from typing import Any

import yaml

from treegpu.errors import InputError, suggest
from treegpu.green.rules import (
    BORDER,
    CLASSES,
    SIDES,
    UNCLASSIFIED,
    Class,
    Cleanup,
    Condition,
    Level,
    Logic,
    Rules,
    Threshold,
    atoms,
)
from treegpu.green.segmentation import check_level
from treegpu.settings.green import RULE_SETS

FORMAT = 1
_MAX_NODES, _MAX_DEPTH, _MAX_CLASSES = 20_000, 40, 100
_NUMBERS = {"grey_step": math.inf, "pixel_size_m": 1000, "least_membership": 1}
_KEYS = ("format", "relative", *_NUMBERS, "segmentation", "classes", "cleanup", "merge", "overhang")


def preset(name: str) -> Rules:
    """A rule set that ships with treegpu: ``default`` or ``trier``."""
    if name not in RULE_SETS:
        raise InputError(f"rules={name} is not a shipped rule set; {suggest(name, RULE_SETS)}")
    text = (files(__package__) / "presets" / f"{name}.yaml").read_text(encoding="utf-8")
    return parse_rules(text, f"rules={name}")


def parse_rules(text: str, source: str = "the rule set") -> Rules:
    """Check a rule set's text. An error names ``source`` and the rule."""
    try:
        document = _plain(yaml.compose(text, yaml.BaseLoader), [0], 0)
        rules = replace(_rules(document), source=source)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{source} is not valid YAML{place}; check its indents.") from error
    except InputError as error:
        raise InputError(f"in {source}, {error}") from error
    _check_names(rules)
    return rules


def _plain(node: Any, seen: list[int], depth: int) -> Any:
    """Lists, dictionaries and text. YAML itself would let a repeated key replace the first."""
    seen[0] += 1
    if seen[0] > _MAX_NODES or depth > _MAX_DEPTH:
        raise InputError("the rules are too many or too deeply nested; simplify them.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(own, seen, depth + 1) for own in node.value]
    if not isinstance(node, yaml.MappingNode):
        return "" if node is None else node.value.strip()
    found = {}
    for key, value in node.value:
        name = str(_plain(key, seen, depth + 1)).lower()
        if name in found:
            raise InputError(
                f"line {key.start_mark.line + 1} repeats {name}; give it once, or make a list."
            )
        found[name] = _plain(value, seen, depth + 1)
    return found


def _entries(value: Any, rule: str, known: Collection[str], needed: Collection[str]) -> Any:
    if not isinstance(value, dict):
        raise InputError(
            f"{rule} is not of the form key: value; give {', '.join(needed or known)}."
        )
    for key in value:
        if key not in known:
            raise InputError(f"{rule} has the unknown key {key}; {suggest(key, known)}")
    for key in needed:
        if key not in value:
            raise InputError(f"{rule} lacks {key}; add it.")
    return value


def _named(value: Any, rule: str) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        raise InputError(f"{rule} holds no entries; write lines of name: value.")
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _is_number(value: Any) -> bool:
    pattern = r"[-+−]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?"
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def _number(value: Any, rule: str) -> float:
    if not _is_number(value):
        raise InputError(f"{rule} has {value or 'nothing'} for a number; write one such as 0.25.")
    return float(value.replace("−", "-"))


def _flag(value: Any, rule: str) -> bool:
    if str(value).lower() not in ("true", "false", "yes", "no"):
        raise InputError(f"{rule} has {value} for a switch; write true or false.")
    return value.lower() in ("true", "yes")


def _name(value: Any, rule: str) -> str:
    if not isinstance(value, str) or not value or _is_number(value):
        raise InputError(f"{rule} has {value or 'nothing'} for a class; give its name.")
    return "_".join(value.lower().split())


def _rules(document: Any) -> Rules:
    version = document.get("format", "1") if isinstance(document, dict) else "1"
    if version != str(FORMAT):
        raise InputError(f"format is {version}, and this treegpu reads {FORMAT}; upgrade treegpu.")
    _entries(document, "the top level", _KEYS, ("classes",))
    levels = [_level(own, k) for k, own in enumerate(_listed(document.get("segmentation")), 1)]
    if not 1 <= len(levels) <= 8:
        raise InputError(f"segmentation has {len(levels)} levels; give 1 to 8.")
    numbers = {key: _number(document[key], key) for key in _NUMBERS if key in document}
    for key, value in numbers.items():
        if not 0 < value <= _NUMBERS[key]:
            raise InputError(f"{key} is {value:g}; choose more than 0, up to {_NUMBERS[key]:g}.")
    merge = _named(document["merge"], "merge") if "merge" in document else {}
    merge = _entries({_name(k, "merge"): v for k, v in merge.items()}, "merge", CLASSES, ())
    return Rules(
        tuple(levels),
        _classes(document["classes"], "classes"),
        {final: tuple(_name(n, "merge") for n in _listed(own)) for final, own in merge.items()},
        tuple(_cleanup(own, k) for k, own in enumerate(_listed(document.get("cleanup")), 1)),
        _condition(document.get("overhang", "0"), "overhang"),
        _flag(document.get("relative", "false"), "relative"),
        **numbers,  # type: ignore[arg-type]
    )


def _level(value: Any, number: int) -> Level:
    rule = f"segmentation level {number}"
    _entries(value, rule, ("scale", "weights", "shape", "compactness"), ("scale", "weights"))
    weights = {k: _number(v, rule) for k, v in _named(value["weights"], rule).items()}
    level = Level(
        weights=weights, **{k: _number(v, rule) for k, v in value.items() if k != "weights"}
    )
    try:
        check_level(level.scale, list(weights.values()), level.shape, level.compactness)
    except InputError as error:
        raise InputError(f"{rule}: {error}") from error
    return level


def _classes(value: Any, parent: str) -> tuple[Class, ...]:
    found = []
    for key, own in _named(value, parent).items():
        name = _name(key, parent)
        rule = f"class {name}"
        _entries(own, rule, ("when", "classes", "optional"), ("when",))
        children = _classes(own["classes"], rule) if "classes" in own else ()
        optional = _flag(own.get("optional", "false"), rule)
        found.append(Class(name, _condition(own["when"], rule), children, optional))
    return tuple(found)


def _cleanup(value: Any, number: int) -> Cleanup:
    rule, keys = f"clean-up rule {number}", ("class", "when", "becomes")
    source, when, target = (_entries(value, rule, keys, keys)[key] for key in keys)
    return Cleanup(_name(source, rule), _condition(when, rule), _name(target, rule))


def _condition(value: Any, rule: str) -> Condition:
    if _is_number(value):
        if not 0 <= _number(value, rule) <= 1:
            raise InputError(f"{rule} has the membership {value}; choose 0 to 1.")
        return _number(value, rule)
    if not value:
        raise InputError(f"{rule} has an empty condition; write one such as ndvi: {{above: 0.3}}.")
    if isinstance(value, str):
        return _name(value, rule)
    terms = _terms(value, rule)
    return terms[0] if len(terms) == 1 else Logic("and", terms)


def _terms(value: Any, rule: str) -> tuple[Condition, ...]:
    if not isinstance(value, dict):
        return tuple(_condition(own, rule) for own in _listed(value) or [""])
    terms: list[Condition] = []
    for key, own in value.items():
        if key in ("and", "or"):
            terms.append(Logic(key, _terms(own or "", rule)))
        elif key == "not":
            terms.append(Logic(key, (_condition(own, rule),)))
        else:
            terms.append(_threshold("_".join(key.split()), own, rule))
    return tuple(terms)


def _threshold(feature: str, value: Any, rule: str) -> Condition:
    place = f"{rule}: {feature}"
    sides = dict(_entries(value, place, (*SIDES, "fixed"), ()))
    fixed, found = _flag(sides.pop("fixed", "false"), place), []
    for side, given in sides.items():
        ends = [_number(own, place) for own in _listed(given)]
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise InputError(
                f"{place} has {side}: {ends}; give one number, or [LOW, HIGH] with decimal points."
            )
        found.append(Threshold(feature, side, ends[0], ends[-1], fixed))
    if not found:
        raise InputError(f"{place} has no threshold; add above or below.")
    return found[0] if len(found) == 1 else Logic("and", tuple(found))


def _check_names(rules: Rules) -> None:
    names = [own.name for top in rules.classes for own in top.family()]
    if len(names) > _MAX_CLASSES:
        raise rules.error("classes", f"holds {len(names)}; keep to {_MAX_CLASSES}.")
    for name in names:
        if names.count(name) > 1 or name == UNCLASSIFIED:
            raise rules.error(f"class {name}", "has a name that is taken; rename it.")

    def check(rule: str, name: str, known: Collection[str], kind: str = "class") -> None:
        if name not in known:
            raise rules.error(rule, f"names {name}, which is no {kind}; {suggest(name, known)}")

    labels = [*names, UNCLASSIFIED]
    for rule, when in rules.conditions():
        for own in atoms(when):
            if isinstance(own, str):
                check(rule, own, names)
            elif isinstance(own, Threshold) and own.feature.startswith(BORDER):
                check(rule, own.feature.removeprefix(BORDER), labels)
    for k, step in enumerate(rules.cleanup, 1):
        check(f"clean-up rule {k}", step.source, labels)
        check(f"clean-up rule {k}", step.target, rules.leaves, "class without classes below it")
    merged = [name for own in rules.merge.values() for name in own]
    for name in merged:
        check("merge", name, labels)
    for k, leaf in enumerate(rules.leaves):
        times = sum(rules.members(name)[k] for name in merged)
        if times > 1 or (not times and k):
            raise rules.error(
                "merge", f"takes {leaf} {times} times; put it in one of {', '.join(CLASSES)}."
            )
    needs = {n: [a for a in atoms(c.when) if isinstance(a, str)] for n, c in rules.by_name.items()}
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = error.args[1]
        raise rules.error(
            f"class {circle[0]}", f"depends on itself ({' > '.join(circle)}); break the circle."
        ) from error


def rules_text(rules: Rules) -> str:
    """YAML that :func:`parse_rules` reads as the same rule set."""

    def condition(own: Condition) -> Any:
        if isinstance(own, Threshold):
            ends = own.low if own.low == own.high else [own.low, own.high]
            return _Line({own.feature: {own.side: ends, **({"fixed": True} if own.fixed else {})}})
        if not isinstance(own, Logic):
            return own
        terms = [condition(term) for term in own.terms]
        if own.operator == "and" and len(terms) > 1:
            return terms
        return {own.operator: terms[0] if own.operator == "not" else terms}

    def branch(classes: tuple[Class, ...]) -> dict[str, Any]:
        return {
            own.name: {
                **({"optional": True} if own.optional else {}),
                "when": condition(own.when),
                **({"classes": branch(own.children)} if own.children else {}),
            }
            for own in classes
        }

    document = {
        "format": FORMAT,
        "relative": rules.relative,
        **{key: getattr(rules, key) for key in _NUMBERS if getattr(rules, key) is not None},
        "segmentation": [_Line(vars(own), weights=dict(own.weights)) for own in rules.levels],
        "classes": branch(rules.classes),
        "cleanup": [
            {"class": own.source, "when": condition(own.when), "becomes": own.target}
            for own in rules.cleanup
        ],
        "merge": {final: list(names) for final, names in rules.merge.items()},
        "overhang": condition(rules.overhang),
    }
    return yaml.dump(
        document,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=200,
    )


class _Line(dict[str, Any]):
    """A mapping that is written on one line."""


class _Dumper(yaml.SafeDumper):
    pass


_Dumper.add_representer(
    _Line, lambda dumper, own: dumper.represent_mapping("tag:yaml.org,2002:map", own.items(), True)
)
