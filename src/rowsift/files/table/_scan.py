"""The way in for files."""

from collections.abc import Sequence

from rowsift.checks import check_count
from rowsift.files import _limits
from rowsift.files._options import Options
from rowsift.files.dataset import Dataset, Source

from ._roles import Roles, listed
from ._table import Table


def scan(
    path: Source,
    *,
    target: str | None = None,
    features: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    weights: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    missing: Sequence[str | float] = (),
    fill_short_rows: bool = False,
    memory: int | None = None,
    exclude: Sequence[str] | None = None,
    not_missing: Sequence[str] | None = None,
) -> Table:
    r"""Open a table of any size in a file, for use in place of a matrix.

    The format is told from the content: delimited text in any usual dialect, Parquet, Arrow,
    ``.npy``, Stata, Excel (extra ``excel``), SPSS, SAS or R (extra ``stats``), Matrix Market or
    LIBSVM, each also compressed. Where a file is ambiguous, the error names the option that
    settles it.

    Parameters
    ----------
    path : str, path-like or binary file
        A file, a folder, a glob, or ``"-"`` for standard input.
    target : str, optional
        The response column. For a bare matrix it may be a file with one column instead.
    features : sequence of str, optional
        The columns of the design. By default all others, except dates and identifier-like text.
        Text is categorical.
    categorical : sequence of str, optional
        Columns to dummy-code even though they hold numbers or dates. They count as features.
    weights : str, optional
        A column of sample weights.
    separator : str, optional
        One character, or ``"tab"``, or ``"space"`` for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then group thousands.
    encoding : str, optional
        The name of a Python codec.
    header : bool, optional
        Whether the first row holds names. Without it they are ``column_1``, ``column_2``, ...
    skip_rows : int, optional
        The number of lines above the table.
    sheet : str or int, optional
        A worksheet's name, or its number from 1. By default the first that has a table.
    member : str, optional
        The file to read in a zip archive that has several, or the data frame in an R workspace.
    missing : sequence of str or float, optional
        More spellings of a missing value, such as ``["unknown", -999]``.
    fill_short_rows : bool, default False
        Take the cells that a row lacks at its end as missing, instead of refusing the file.
    memory : int, optional
        Roughly the bytes of parsed data to hold, 768 MiB by default. Text beyond that goes to
        a temporary file, and a larger Parquet or ``.npy`` file is read again in each pass.
    exclude : sequence of str, optional
        Columns to leave out of the features. Their missing values drop no row.
    not_missing : sequence of str, optional
        Usual spellings of a missing value that are levels here, such as ``["NA"]``. Among
        numbers they remain missing.

    Returns
    -------
    Table
        Only the start of the file has been read. The rest is read on first use, and text is
        parsed just once. Rows with a missing value are dropped and counted.

    Raises
    ------
    InputError
        Now or on first use, naming the row and the remedy.

    Warns
    -----
    DataWarning
        On first use, if over a third of the rows are dropped.

    Examples
    --------
    >>> import io
    >>> import rowsift as rs
    >>> file = io.BytesIO(b"day,city,sales\n2024-01-01,Oslo,3\n2024-01-02,Rome,5\n")
    >>> table = rs.scan(file, target="sales")
    >>> table.features
    ('city',)
    >>> table.guessed
    'Read the stream as: comma-separated, header, utf-8.'
    """
    options = Options(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        sheet=sheet,
        member=member,
        missing=tuple(str(spelling).strip() for spelling in listed(missing)),
        not_missing=tuple(str(spelling).strip() for spelling in listed(not_missing)),
        fill_short_rows=fill_short_rows,
    )
    memory = _limits.DEFAULT_MEMORY if memory is None else check_count("memory", memory, at_least=0)
    # The cells are only needed again for output, so the numbers get the larger share.
    dataset = Dataset(path, options, memory // 4)
    try:
        roles = Roles.resolved(dataset, target, features, categorical, weights, exclude)
    except BaseException:
        dataset.close()
        raise
    return Table(dataset, roles, memory * 3 // 5)
