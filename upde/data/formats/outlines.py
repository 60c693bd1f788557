"""What calamine does not tell of a sheet: how far its cells reach, before it fills that area, and which are errors."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from xml.etree import ElementTree

from upde.data import limits

BLOCK_BYTES = 1 << 24
_FILLED = re.compile(rb'c r="([A-Z]+)(\d+)"[^>/]*>')
_ERROR = re.compile(rb'c r="([A-Z]+)(\d+)"[^>/]* t="e"[^>/]*>(?:<f[^>]*/>|<f[^<]*</f>)?<v>([^<]*)')
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)( [^>]*|/?)>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d+)"')


@dataclass(frozen=True)
class Outline:
    """The `errors`, such as #REF!, by row and column from 0. calamine reads them as empty."""

    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def outlines(raw: bytes, source: str) -> Callable[[str], Outline]:
    """Gives the outline of the sheet with a title. Either step refuses what is past the limits."""
    if not raw.startswith(b"PK"):  # An .xls sheet has at most 65,536 rows of 256 cells.
        return lambda _: Outline()
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limits.require_unpacked(source, sum(item.file_size for item in archive.infolist()), limits.MAX_XML_BYTES)
    if "content.xml" not in archive.namelist():
        return partial(_xlsx_outline, archive, source)
    _require_small_ods(archive, source)
    return lambda _: Outline()


def _blocks(archive: zipfile.ZipFile, member: str, boundary: bytes) -> Iterator[bytes]:
    """A member in pieces, each of which ends before a `boundary`."""
    with archive.open(member) as file:
        rest = b""
        while block := file.read(BLOCK_BYTES):
            whole, found, tail = (rest + block).rpartition(boundary)
            yield whole if found else tail
            rest = found + tail if found else b""
        yield rest


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _xlsx_member(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(element.attrib["Target"] for element in links if element.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _xlsx_outline(archive: zipfile.ZipFile, source: str, title: str) -> Outline:
    member = _xlsx_member(archive, title)
    where = f"{source}, sheet {title!r},"
    limits.require_size(where, cells=sum(block.count(b"</c>") for block in _blocks(archive, member, b"<row")))
    rows = columns = 0
    errors = {}
    for block in _blocks(archive, member, b"<row"):
        cells = _FILLED.findall(block)
        columns = max(columns, *map(_column, {letters for letters, _ in cells}), 0)
        rows = max(rows, *map(int, {number for _, number in cells}), 0)
        limits.require_size(where, rows=rows, cells=rows * columns)
        for letters, number, text in _ERROR.findall(block) if b't="e"' in block else ():
            errors[int(number) - 1, _column(letters) - 1] = text.decode()
    return Outline(errors)


def _require_small_ods(archive: zipfile.ZipFile, source: str) -> None:
    """A row or a cell may be repeated any number of times. All sheets are loaded together."""
    earlier = row = column = rows = columns = 0
    for block in _blocks(archive, "content.xml", b"<"):
        for kind, attributes in _ODS_TAG.findall(block):
            count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(attributes)) else 1
            if not kind:
                earlier = earlier + rows * columns
                row = 0
                rows = 0
                columns = 0
            elif kind == b"-row":
                row = row + count
                column = 0
            else:
                column += count
                if b"value-type" in attributes:
                    rows = row
                    columns = max(columns, column)
        limits.require_size(source, rows=rows, cells=earlier + rows * columns)
