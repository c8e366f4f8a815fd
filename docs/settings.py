"""Write ``settings.md`` from the commands' own keys: ``python docs/settings.py``."""

from pathlib import Path

from treegpu.config.commands import COMMANDS
from treegpu.settings.fields import shown
from treegpu.settings.schema import leaves

HEAD = """# Settings

Every key, by the commands that take it. `treegpu COMMAND --help` prints the same, and each method's
page says more. `docs/settings.py` writes this page.
"""


def page() -> str:
    owners: dict[str, list[str]] = {}
    for name, kind in COMMANDS.items():
        for key, field in leaves(kind).items():
            row = f"| `{key}` | `{shown(field.default)}` | {field.metadata['help']} |"
            owners.setdefault(row, []).append(name)
    tables: dict[tuple[str, ...], list[str]] = {}
    for row, names in owners.items():
        tables.setdefault(tuple(names), []).append(row)
    parts = [HEAD]
    for names in sorted(tables, key=lambda own: (-len(own), list(COMMANDS).index(own[0]))):
        title = "All commands" if len(names) == len(COMMANDS) else ", ".join(names)
        parts += [
            f"## {title}\n",
            "| Key | Default | Meaning |",
            "|---|---|---|",
            *tables[names],
            "",
        ]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
