"""The public `load`."""

import os

from rowsift.regression._coefficients import split_coef
from rowsift.regression._result import Fit
from rowsift.regression._saved import read


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a model that `Fit.save` wrote. It predicts the same bits, and loading runs no code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        Without its training data; pass those to `Fit.summary`.

    Raises
    ------
    InputError
        If the file is damaged, is no saved model, or has a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import rowsift as rs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.fit([[0], [1], [2]], [1, 3, 5], loss="l2").save(f"{folder}/line.json")
    ...     rs.load(f"{folder}/line.json").predict([[10]]).round(9)
    array([21.])
    """
    fields, coef = read(path)
    return Fit(**fields, **split_coef(coef, fields["_schema"]), _data=None)
