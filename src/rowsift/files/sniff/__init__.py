"""Work out from bytes and cells what a file is: its packing, encoding, dialect and layout."""

from ._decode import Chunk, Text, count_lines, line_too_long
from ._disguise import Disguise
from ._layout import SAMPLE_ROWS, EmptyFileError, Layout, find_layout
from ._records import (
    OpenQuoteError,
    Record,
    guess_separator,
    records,
    sample_records,
    split_lines,
    unpad,
)
from ._spellings import (
    MISSING_TEXT,
    are_grades,
    are_lists,
    decimal_marks,
    is_date,
    is_formula,
    is_missing_number,
    plain_text,
    read_numbers,
    units,
)
from ._streams import Stream, damaged, is_workbook, open_archive, open_member, open_stream
from ._totals import count_totals
