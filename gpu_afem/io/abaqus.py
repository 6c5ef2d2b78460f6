"""Abaqus input files with one part. meshio lacks the heat-transfer elements and the surfaces."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.io.blocks import Block, Contents, places, unsupported
from gpu_afem.io.text import decoded, numbers, read_bytes, table, whole

_TYPES = {  # → dimension, nodes, corners
    r"D?C3D4\w?": (3, 4, 4),
    r"D?C3D10\w*": (3, 10, 4),
    r"D?C3D8\w*": (3, 8, 8),
    r"D?C3D20\w*": (3, 20, 8),
    r"(CP[SE]|DC2D|D?S)3\w?": (2, 3, 3),
    r"(CP[SE]|DC2D)6\w*": (2, 6, 3),
    r"(CP[SE]|DC2D|D?S)4\w*": (2, 4, 4),
    r"(CP[SE]|DC2D)8\w*": (2, 8, 4),
    r"(T[23]D|DC1D)2": (1, 2, 2),
}
_SIDES = {  # dimension, corners → S1, S2, …
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    (3, 8): [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


def read_abaqus(path: Path) -> Contents:
    """Element sets and surfaces become groups, and so do node sets that hold boundary facets."""
    nodes, elements, surfaces, instances = [], [], defaultdict(list), 0
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    for keyword, options, lines in _keywords(decoded(read_bytes(path))):
        where, words = f"*{keyword}", " ".join(lines).replace(",", " ").split()
        instances += (keyword == "INSTANCE") * (1 + len(lines))
        if keyword == "INCLUDE" or instances > 1:
            raise InputError("it includes files, or places several or moved parts; write it flat")
        if keyword == "NODE" and lines:
            nodes.append(table([line.replace(",", " ") for line in lines], where))
            if not 2 <= nodes[-1].shape[1] == nodes[0].shape[1] <= 4:
                raise InputError("*NODE is damaged: a row is a number and up to three coordinates")
            defined = whole(nodes[-1][:, 0], where)
        elif keyword == "ELEMENT":
            kind = options.get("TYPE", "").upper()
            d, size, count = next(
                (v for k, v in _TYPES.items() if re.fullmatch(k, kind)), (0, 0, 0)
            )
            if not size:
                raise unsupported(f'elements of type "{kind}"')
            if len(words) % (1 + size):
                raise InputError("*ELEMENT is damaged: a row is cut short")
            elements.append(((d, count), whole(numbers(words, where), where).reshape(-1, 1 + size)))
            defined = elements[-1][1][:, 0]
        elif keyword in sets:
            limit = sum(map(len, nodes)) + sum(len(rows) for _, rows in elements)
            defined = np.array(_members(words, sets[keyword], "GENERATE" in options, limit), int)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for word, side in zip(words[::2], words[1::2], strict=False):
                surfaces[options.get("NAME", "")].append((word, side.upper()))
            continue
        else:
            continue
        for kind in sets.keys() & options.keys():
            sets[kind][options[kind]] += defined.tolist()
    if not nodes or not elements:
        raise InputError("not an Abaqus mesh: it has no *NODE and *ELEMENT data")

    tags, blocks = whole(np.concatenate(nodes)[:, 0], "*NODE"), []
    for (d, count), rows in elements:
        corners, is_box = places(rows[:, 1:], tags), count > d + 1
        blocks.append(Block(d, [], corners, is_box))
        for name, members in sets["ELSET"].items():
            if not name.startswith("_"):
                blocks.append(Block(d, [name], corners[np.isin(rows[:, 0], members)], is_box))
        sides = {f"S{k}": side for k, side in enumerate(_SIDES.get((d, count), ()), start=1)}
        for name, faces in surfaces.items():
            for word, side in faces:
                if side in sides:
                    chosen = corners[np.isin(rows[:, 0], _members([word], sets["ELSET"], False, 0))]
                    blocks.append(Block(d - 1, [name], chosen[:, sides[side]], count == 8))
    node_sets = {
        name: places(np.array(members, int), tags) for name, members in sets["NSET"].items()
    }
    return Contents(np.concatenate(nodes)[:, 1:], blocks, node_sets)


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    for section in re.split(r"^\*", re.sub(r"^\*\*.*", "", text, flags=re.M), flags=re.M)[1:]:
        first, *lines = section.split("\n")
        keyword, *options = first.split(",")
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield keyword.strip().upper(), named, [line for line in lines if line.strip()]


def _members(
    words: list[str], known: dict[str, list[int]], generate: bool, limit: int
) -> list[int]:
    """Numbers, and the names of earlier sets; or ranges, of at most `limit` numbers each."""
    folded = {name.upper(): members for name, members in known.items()}
    if not generate:
        named = [m for word in words for m in folded.get(word.upper(), [])]
        plain = [word for word in words if word.upper() not in folded]
        return [*dict.fromkeys(named), *whole(numbers(plain, "a set"), "a set").tolist()]
    values = whole(numbers(words + ["1"] * (len(words) == 2), "a set"), "a set").tolist()
    spans = list(zip(values[::3], values[1::3], values[2::3], strict=False))
    if len(values) % 3 or any(
        step < 1 or (last - first) // step > limit for first, last, step in spans
    ):
        raise InputError("a generated set is damaged: it needs a first, a last and a step")
    return [m for first, last, step in spans for m in range(first, last + 1, step)]
