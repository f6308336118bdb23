"""What must be read from the XML of an xlsx workbook, since the library does not tell."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

from rowsift.errors import InputError
from rowsift.files import _limits

_CORNER = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)["']""")
_ERROR = re.compile(
    rb"""(\bt=["']e["'][^>/]*>(?:<(?:\w+:)?f\b[^<]*(?:</[^>]*>)?)?\s*<(?:\w+:)?v>)[^<]*"""
)
_OVERLAP_BYTES = 100


class Merged(NamedTuple):
    """Cells that show one value, counted from 0."""

    rows: range
    columns: range


def _column(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(letters[::-1]))


def _is_sheet(member: str) -> bool:
    return member.startswith("xl/worksheets/") and member.endswith(".xml")


def check_sheet_sizes(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a workbook in which a far-off cell would make the reader allocate a huge grid."""
    for member in filter(_is_sheet, archive.namelist()):
        with archive.open(member) as sheet:
            corner = _CORNER.search(sheet.read(4096))
        if corner and _column(corner[1]) * int(corner[2]) > _limits.MAX_SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that reaches to cell {(corner[1] + corner[2]).decode()}, "
                f"above the limit of {_limits.MAX_SHEET_CELLS:,} cells. Delete the unused rows "
                "and columns, or save the sheet as CSV."
            )


def with_plain_errors(archive: zipfile.ZipFile) -> bytes:
    """The workbook with #N/A in each error cell. The library rejects newer ones, like #SPILL!."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as copy:
        for member in archive.namelist():
            data = archive.read(member)
            copy.writestr(member, _ERROR.sub(rb"\1#N/A", data) if _is_sheet(member) else data)
    return packed.getvalue()


def merged_cells(archive: zipfile.ZipFile, sheet: str) -> list[Merged]:
    """The merged ranges of a sheet, from the top. None are found in other kinds of workbook."""
    found = set()
    for member in _members_of(archive, sheet):
        with archive.open(member) as file:
            text = b""
            while block := file.read(_limits.CHUNK_BYTES):
                text = text[-_OVERLAP_BYTES:] + block
                found.update(_MERGED.findall(text))
    ranges = (
        Merged(range(int(top) - 1, int(bottom)), range(_column(left) - 1, _column(right)))
        for left, top, right, bottom in found
    )
    return sorted(ranges, key=lambda merged: merged.rows.start)


def _members_of(archive: zipfile.ZipFile, sheet: str) -> Iterator[str]:
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): PurePosixPath(link.get("Target", "")).name for link in links}
    for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if entry.get("name") == sheet:
            files = {targets.get(value) for key, value in entry.items() if key.endswith("}id")}
            sheets = filter(_is_sheet, archive.namelist())
            yield from (member for member in sheets if PurePosixPath(member).name in files)
