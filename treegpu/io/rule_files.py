"""Rule sets by name or from a file."""

from pathlib import Path

from treegpu.green import Rules, parse_rules, preset, rules_text
from treegpu.io.files import read_text
from treegpu.settings.green import RULE_SETS


def read_rules(path: str) -> Rules:
    """A shipped rule set, or a YAML file's."""
    if path in RULE_SETS or not (Path(path).exists() or Path(path).suffix or "/" in path):
        return preset(path)
    return parse_rules(read_text(path, "rules"), f"rules={path}")


def write_rules(path: Path, rules: Rules) -> None:
    """Write a rule set for editing."""
    path.write_text("# Edit a copy, and give it as rules=FILE.\n" + rules_text(rules), "utf-8")
