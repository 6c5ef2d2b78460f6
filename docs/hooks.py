"""What the site needs so that the pages and the docstrings can stay plain text."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
_ROW = re.compile(r"(\S.*?) {2,}(\S.*)")


def on_files(files, config):
    """The examples and the notebooks can be downloaded from the site."""
    for path in (*ROOT.glob("examples/*/*.*"), *ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path))
    return files


def on_page_markdown(markdown, **_):
    """There they lie one folder further in."""
    return re.sub(r"\]\(\.\./((?:\.\./)*(?:examples|notebooks)/)", r"](\1", markdown)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = "\n\n".join(map(as_markdown, obj.docstring.value.split("\n\n")))


def as_markdown(paragraph):
    """A doctest becomes a code block, and names with their meanings beside them a list."""
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if paragraph.startswith(" "):
        return paragraph
    lines = re.sub(r"`[^`]*`|\*", lambda m: r"\*" if m[0] == "*" else m[0], paragraph).splitlines()
    if not _ROW.match(lines[0]):
        return "\n".join(lines)
    items = []
    for line in lines:
        if line.startswith(" "):
            items[-1] += " " + line.strip()
        else:
            name, meaning = row.groups() if (row := _ROW.match(line)) else (line, "")
            items.append(f"- `{name}`: {meaning}")
    return "\n".join(items)
