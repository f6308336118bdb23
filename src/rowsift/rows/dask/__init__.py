"""Row sources whose passes are Dask graphs."""

from rowsift.rows.dask._collections import collection_storage
from rowsift.rows.dask._tables import table_source, workers_of
