"""MkDocs hooks that let one Markdown source serve both a forge and the site.

- A link that leaves docs/ leads to a page under repository/, which shows that file or folder.
- In the Python reference, a heading that links a name to its source file becomes the name's
  documentation, from its docstrings.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import dcg_net
import dcg_net.apps

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
REFERENCE = DOCS / "reference.md"

_CODE_OR_LINK = re.compile(r"^```.*?^```|\]\((?!\w+:)(?P<path>[^)#\s]+)", re.S | re.M)
_ENTRY = re.compile(r"^### \[(?P<name>\w+)\]\(\.\./(?P<module>[\w/]+)\.py\)$", re.M)
_LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".yaml": "yaml"}


def on_files(files, config):
    """Rewrite each page, and add one for everything outside docs/ that can be reached by links."""
    waiting = [DOCS / file.src_uri for file in files.documentation_pages()]
    done = set()
    while waiting:
        if (source := waiting.pop()) in done:
            continue
        done.add(source)
        text, targets = _relinked(source)
        waiting += [target for target in targets if not target.is_relative_to(DOCS)]
        if original := files.get_file_from_path(_address(source)):
            files.remove(original)
        files.append(File.generated(config, _address(source), content=text))
    return files


def _address(path):
    """Return where the site has a file or folder of the repository."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # MkDocs leaves out names that begin with a dot.
    name = re.sub(r"(^|/)\.", r"\1dot-", path.relative_to(ROOT).as_posix())
    return f"repository/{name}{'/files' if path.is_dir() else ''}.md"


def _relinked(source):
    """Return the page for `source` with the site's links, and the paths that they lead to."""
    folder, targets = source if source.is_dir() else source.parent, []

    def relink(found):
        if not found["path"]:
            return found[0]
        target = (folder / found["path"]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            raise PluginError(f"{source.relative_to(ROOT)}: {found['path']} does not exist.")
        targets.append(target)
        return "](" + posixpath.relpath(
            _address(target), posixpath.dirname(_address(source)) or "."
        )

    return _CODE_OR_LINK.sub(relink, _markdown(source)), targets


def _markdown(source):
    title = f"# `{source.relative_to(ROOT).as_posix()}`\n\n"
    if source.is_dir():
        names = sorted(path.name for path in source.iterdir() if path.name[0] not in "._")
        return title + "".join(f"- [`{name}`]({name})\n" for name in names)
    text = source.read_text(encoding="utf-8")
    if source == REFERENCE:
        return _ENTRY.sub(_directive, text)
    if source.suffix == ".md":
        return text
    front_matter = "---\nhide: [toc]\nsearch:\n  exclude: true\n---\n"
    return f"{front_matter}{title}````{_LANGUAGES.get(source.suffix, 'text')}\n{text}\n````\n"


def _directive(entry):
    """Ask mkdocstrings for a name, by its public path if it has one. Keep the heading's anchor."""
    name = entry["name"]
    homes = [package.__name__ for package in (dcg_net, dcg_net.apps) if name in package.__all__]
    module = homes[0] if homes else entry["module"].replace("/", ".")
    return f'<a id="{name.lower()}"></a>\n\n::: {module}.{name}'
