"""Every call that a release's Python API took is still taken, and means the same."""

import ast
import pkgutil
import re

import pytest

pytestmark = pytest.mark.slow


def signature_faults(old, new):
    if "parameters" not in new:
        yield "it cannot be called"
        return
    if old["coroutine"] != new["coroutine"]:
        yield f"iscoroutinefunction gives {new['coroutine']}"
    before, now = by_name(old), by_name(new)
    for name, was in before.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        fixed = ["kind"]
        if "POSITIONAL" in was["kind"]:
            fixed.append("position")
        if was["default"] is not None:
            fixed.append("default")
        for key in fixed:
            if now[name][key] != was[key]:
                yield f"the {key} of {name} was {was[key]}, and is {now[name][key]}"
    for name in now.keys() - before.keys():
        if now[name]["default"] is None and not now[name]["kind"].startswith("VAR_"):
            yield f"{name} is new, and has no default"


def by_name(signature):
    """No caller can name a ** parameter, so its name may change."""
    return {
        "**" if p["kind"] == "VAR_KEYWORD" else p["name"]: {**p, "position": position}
        for position, p in enumerate(signature["parameters"])
    }


def test_every_public_name_keeps_its_signature(release, today):
    old, new = release.ask("names.py"), today.ask("names.py")
    assert old["dcg_net.Agent.solve"]["coroutine"]
    assert "dcg_net.apps.Solution.lam" in old
    faults = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        if old[name]:
            faults += [f"{name}: {fault}" for fault in signature_faults(old[name], new[name])]
    assert not faults, "\n".join(sorted(faults))


def shown_paths(text):
    yield from re.findall(r"\bdcg_net(?:\.\w+)+", text)
    for line in re.findall(r"\bfrom dcg_net[.\w]* import (?:\([^)]*\)|[\w, ]+)", text):
        (statement,) = ast.parse(line).body
        yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def test_every_import_path_that_was_shown_resolves(release):
    """In the manual's code or prose, or in an example."""
    files = [file for at in ("*.md", "docs/*.md", "examples/*") for file in release.tree.glob(at)]
    paths = {path for file in files for path in shown_paths(file.read_text(encoding="utf-8"))}
    assert {"dcg_net.apps", "dcg_net.apps.solve_nlp", "dcg_net.apps.centralized_cg"} <= paths
    for path in sorted(paths):
        assert pkgutil.resolve_name(path) is not None, path
