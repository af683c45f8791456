"""Comparing JSON by its keys and types, whatever the values."""


def lost(old, new, path=""):
    """The keys of `old`, at any depth, that `new` lacks or gives another type."""
    if old is None:
        return []
    if type(old) is not type(new) and {type(old), type(new)} != {int, float}:
        return [f"{path} was {old!r}, and is {new!r}"]
    if isinstance(old, list):
        return lost(old[0], new[0] if new else None, f"{path}[0]") if old else []
    if not isinstance(old, dict):
        return []
    return [
        fault
        for key, value in old.items()
        for fault in (
            lost(value, new[key], f"{path}.{key}") if key in new else [f"{path}.{key} is gone"]
        )
    ]
