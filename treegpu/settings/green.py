"""Parameters of the green structure's map that are not part of a rule set."""

from dataclasses import dataclass

from treegpu.settings.fields import require, setting

RULE_SETS = ("default", "trier")


@dataclass(frozen=True, kw_only=True)
class ValidationSettings:
    """Random windows to correct by hand."""

    windows: int = setting(0, "windows to write for editing, in each region")
    size_m: float | None = setting(None, "their side; null is 600, or less in a small scene")

    def __post_init__(self) -> None:
        size = self.size_m
        require(0 <= self.windows <= 100, "validation.windows", self.windows, "choose 0 to 100")
        require(size is None or 0 < size <= 1e5, "validation.size_m", size, "choose more than 0")
