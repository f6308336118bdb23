"""How people write numbers, dates and missing values."""

import re
from collections.abc import Collection, Iterable, Mapping

import polars as pl

# "None" and "-" are fair names for a category, so they are missing only among numbers.
MISSING_TEXT = frozenset(
    {"", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "null", "NULL", r"\N"}
    | {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#GETTING_DATA", "#SPILL!"}
    | {"#CALC!", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#PYTHON!", "#ERROR!"}
)
_MISSING_NUMBER = frozenset(
    {text.lower() for text in MISSING_TEXT}
    | {"-", "--", "---", "–", "—", ".", "..", "...", "-nan", "n.a.", "none", "nil", "missing"}
)

_CURRENCY = "[$€£¥₹₩]"
_UNIT = f"{_CURRENCY}|%"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_GROUPS = {".": "[, '’]", ",": "[. '’]"}


def _unsigned(decimal: str) -> str:
    mark, group = re.escape(decimal), _GROUPS[decimal]
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    if decimal == ".":
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    return f"(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


def _number(decimal: str) -> str:
    digits = _unsigned(decimal)
    amount = f"(?:{_CURRENCY} ?{digits}|{digits}(?: ?(?:{_UNIT}))?)"
    return rf"^(?:[+-]?{amount}|{amount}-|\({amount}\)|{_CURRENCY} ?-{digits})$"


# These patterns mean the same to Python, which sniffs, and to Polars, which converts.
_NUMBER = {decimal: _number(decimal) for decimal in ".,"}
_MATCHERS = {decimal: re.compile(pattern).match for decimal, pattern in _NUMBER.items()}
_PLAIN_FORMS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\0": ""}
    | {chr(0xFF00 + code - 0x20): chr(code) for code in b"0123456789+-.,"}
)

_MONTH = r"[^\W\d]{3,9}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(\d\d)?|\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d\d?\.?[- ]{_MONTH}[- ]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}年\d\d?月\d\d?日"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?( ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?))?"
_DATE = re.compile(rf"({_MONTH},? )?({_DAY})(,?[T ]{_TIME})?|{_TIME}")

# The most answers that a question is taken to offer.
_MOST_CHOICES = 25
_BIN = re.compile(
    r"(?i)([<>≤≥]=?|over|under|above|below|up to|at least|(more|less|fewer) than) ?\d+"
    r"|\d+ ?(\+|plus|(or |and |& )?(more|less|fewer|over|under|above|below|older|up))"
    r"|\d+ ?(-|–|to|or) ?\d+|more"
)
# Such as tumour stages and school years. Only their recurrence tells them from slips of the hand.
_GRADE = re.compile(r"\d+[A-Za-z]{1,2}|[A-Z]{1,2}\d*")


def is_date(text: str) -> bool:
    """Whether `text` is a date, a time of day or both."""
    return _DATE.fullmatch(text) is not None


def is_missing_number(cell: str) -> bool:
    """Whether `cell` is one of the usual ways to leave a number out."""
    return cell.strip().lower() in _MISSING_NUMBER


def decimal_marks(cell: str) -> set[str]:
    """The decimal marks under which `cell` is a number: none for a word, both for 12 or 1,234."""
    text = (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).strip()
    return {decimal for decimal, matches in _MATCHERS.items() if matches(text)}


def plain_number(cell: str) -> float | None:
    """The rough value of a cell with either decimal mark, if it has no other ornament."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def are_lists(cells: Collection[str]) -> bool:
    """Whether cells such as 1, 3 and 1,2 could be the boxes that were ticked among a few."""
    lists = [cell.replace(" ", "").split(",") for cell in cells if not is_missing_number(cell)]
    items = {item for one in lists for item in one}
    are_choices = all(re.fullmatch("0|[1-9][0-9]?", item) for item in items)
    return are_choices and len(items) <= _MOST_CHOICES and any(len(one) > 1 for one in lists)


def are_grades(counts: Mapping[str, int]) -> bool:
    """Whether these cells are a few levels such as 0, 1, 2 and 3+, and not numbers with faults."""
    words = [cell for cell in counts if not re.fullmatch(r"-?[0-9]{1,3}(\.0)?", cell)]
    return 0 < len(words) <= len(counts) <= _MOST_CHOICES and all(
        _BIN.fullmatch(word) or (counts[word] > 2 and _GRADE.fullmatch(word)) for word in words
    )


def shown_decimal(columns: Iterable[Collection[str]]) -> str | None:
    """The decimal mark that the numeric ones among `columns` leave no doubt about."""
    shown, has_lists = set(), False
    for cells in columns:
        marks = {".", ","}
        for cell in cells:
            if marks and not is_missing_number(cell):
                marks &= decimal_marks(cell)
        if marks == {","} and are_lists(cells):
            has_lists = True
        elif len(marks) == 1:
            shown |= marks
    if has_lists and not shown:
        return ","
    return shown.pop() if len(shown) == 1 else None


def plain_text(cells: pl.Series, missing: Collection[str]) -> pl.Series:
    """Would-be numbers with ASCII digits and signs and no padding; null where missing."""
    text = cells.alias("").str.strip_chars()
    is_missing = text.str.to_lowercase().is_in(_MISSING_NUMBER) | text.is_in(list(missing))
    plain = text.str.replace_many([*map(chr, _PLAIN_FORMS)], [*_PLAIN_FORMS.values()])
    return pl.select(pl.when(~is_missing).then(plain)).to_series()


def read_numbers(text: pl.Series, decimal: str) -> pl.Series:
    """The values of `plain_text` under one decimal mark; null where it is not a number."""
    cell = pl.col("cell")
    digits = cell.str.replace_all(rf"{_GROUPS[decimal]}|{_UNIT}|[()]", "").str.strip_chars("+-")
    size = digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    is_negative = cell.str.contains(r"^[^0-9]*[-(]|-$")
    signed = pl.when(is_negative).then(-size).otherwise(size)
    value = (
        pl.when(cell.str.contains(_NUMBER[decimal]))
        .then(pl.when(cell.str.contains("%", literal=True)).then(signed / 100).otherwise(signed))
        .when(cell.str.contains("(?i)^[+-]?(inf|infinity|∞)$"))
        .then(float("inf"))
    )
    return text.to_frame("cell").select(value).to_series()


def units(text: pl.Series) -> pl.Series:
    """The currency or percent sign of each cell, or null."""
    return text.str.extract(_UNIT, 0)


def is_formula(cells: pl.Series) -> pl.Series:
    """Which cells a spreadsheet would run. Signed numbers and lone dashes are not formulas."""
    suspects = cells.str.contains(r"^\s*[=+@-]").fill_null(False)
    text = cells.filter(suspects).str.strip_chars()
    is_harmless = text.cast(pl.Float64, strict=False).is_not_null()
    if not is_harmless.all():
        is_harmless |= text.str.contains("|".join(_NUMBER.values()))
        is_harmless |= text.is_in(_MISSING_NUMBER | {"+"})
    return suspects.scatter(suspects.arg_true(), ~is_harmless) if len(text) else suspects
