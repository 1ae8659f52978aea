"""The site file's lines as they were typed, for the console's forms."""

from gateway.mapping.editing.draft import Draft
from gateway.mapping.secrets import Secrets


def outline(text: str, secrets: Secrets) -> list[dict[str, object]]:
    """Secrets are hidden, and `${NAME}` is left as it is. Raises Unreadable or SiteError."""
    draft = Draft(secrets.hide_in_yaml(text).replace("${", "$${"))
    lines: list[dict[str, object]] = []
    for index in draft.indexes(["lines"]):
        keys, trail = draft.get(["lines", index]), ("lines", index, "devices")
        if isinstance(keys, dict):
            names = [draft.get([*trail, at, "name"]) for at in draft.indexes(trail)]
            table = keys.get("devices")
            lines.append(
                {
                    "name": str(keys.get("name")),
                    "keys": {key: str(value) for key, value in keys.items() if isinstance(value, str)},
                    "devices": str(table) if isinstance(table, str) else [*map(str, names)],
                }
            )
    return lines
