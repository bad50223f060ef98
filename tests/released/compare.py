"""Compare JSON with what a release gave. Fields may be added; none may go or change."""

NOT_STORED = ("state", "action")
"""An override's state depends on the time, and an alarm's advice is today's wording."""


def field_paths(value, path=""):
    """Return the path of every field, with `[]` for all the items of a list."""
    if isinstance(value, dict):
        inner = (field_paths(item, f"{path}.{key}") for key, item in value.items())
        return {f"{path}.{key}" for key in value}.union(*inner)
    if isinstance(value, list):
        return set().union(*(field_paths(item, f"{path}[]") for item in value))
    return set()


def without(value, *keys):
    """Drop these keys at every depth."""
    if isinstance(value, dict):
        return {key: without(item, *keys) for key, item in value.items() if key not in keys}
    return [without(item, *keys) for item in value] if isinstance(value, list) else value


def differences(released, found, path=""):
    """Yield each released value that is now absent or different."""
    if isinstance(released, dict) and isinstance(found, dict):
        for key, value in released.items():
            yield from differences(value, found.get(key, "(absent)"), f"{path}.{key}")
    elif isinstance(released, list) and isinstance(found, list) and len(released) == len(found):
        for index, pair in enumerate(zip(released, found, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif released != found:
        yield f"{path}: {released!r:.80} has become {found!r:.80}"
