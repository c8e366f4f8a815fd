"""A city's green structure, from segments and fuzzy rules."""

from treegpu.green.calibration import Calibration, calibrate, sample_counts
from treegpu.green.classification import Classified, classify
from treegpu.green.features import Segments, describe
from treegpu.green.mapping import GreenMap, map_green
from treegpu.green.rule_text import parse_rules, preset, rules_text
from treegpu.green.rules import CLASSES, Rules
from treegpu.green.scene import Survey
from treegpu.green.segmentation import segment
from treegpu.green.structure import CHANGES, change, corridors

__all__ = [
    "CHANGES",
    "CLASSES",
    "Calibration",
    "Classified",
    "GreenMap",
    "Rules",
    "Segments",
    "Survey",
    "calibrate",
    "change",
    "classify",
    "corridors",
    "describe",
    "map_green",
    "parse_rules",
    "preset",
    "rules_text",
    "sample_counts",
    "segment",
]
