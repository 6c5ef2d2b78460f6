"""Text as people save it: with a byte-order mark, in UTF-16, with any line ends."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

import numpy as np

from gpu_afem.errors import InputError


def read_bytes(path: Path) -> bytes:
    """The content, in UTF-8 if a byte-order mark says that it is text."""
    if path.exists() and not path.is_file():
        raise InputError("this is not a regular file")
    content = path.read_bytes()
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if content.startswith(marks):
            return content.decode(encoding, errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(content: bytes) -> str:
    """What is not UTF-8 is taken as Windows' Western code page. Only names can differ by that."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def numbers(words: list[str] | list[bytes], where: str) -> np.ndarray:
    try:
        return np.array(words, dtype=float)
    except ValueError as error:
        hint = "; write decimals with a point" if "," in str(error) else ""
        raise InputError(f"{where} is damaged: {str(error)[:80]}{hint}") from None


def whole(values: np.ndarray, where: str) -> np.ndarray:
    if not (np.abs(values) < 2**53).all() or (values != np.floor(values)).any():
        raise InputError(f"{where} is damaged: a count or index is not a whole number")
    return values.astype(np.int64)


def lines_of(path: Path) -> list[str]:
    """The lines that are not blank, without comments after # or %."""
    lines = re.sub(r"[#%].*", "", decoded(read_bytes(path))).split("\n")
    return [line for line in lines if line.strip()]


def table(lines: list[str], where: str) -> np.ndarray:
    """Rows of equally many numbers."""
    rows = [line.split() for line in lines]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{where} is damaged: its rows differ in length")
    return numbers([word for row in rows for word in row], where).reshape(
        len(rows), -1 if rows else 0
    )
