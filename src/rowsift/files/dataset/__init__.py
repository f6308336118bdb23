"""The cells of a file, a folder or a glob, as the parts of one table."""

from ._dataset import Dataset, Source
from ._store import Store
