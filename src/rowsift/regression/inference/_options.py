"""What a user asks of standard errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import ColumnLike, RngLike
from rowsift.checks import check_choice, check_count, check_number, check_rng
from rowsift.errors import InputError
from rowsift.messages import Argument, Message

VCOV_KINDS = "auto", "iid", "HC0", "HC1", "HC2", "HC3", "robust", "bootstrap"
WEIGHT_KINDS = "auto", "frequency", "precision", "sampling"
_GROUPS = "cluster", "cluster2"


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `Fit.summary` that decide the errors, checked."""

    vcov: str = "auto"
    cluster: ColumnLike = None
    n_boot: int = 200
    rng: RngLike = 0
    weight_kind: str = "auto"
    level: float = 0.95

    def __post_init__(self) -> None:
        spellings = {kind.lower(): kind for kind in VCOV_KINDS}
        vcov = spellings.get(str(self.vcov).lower(), self.vcov)
        object.__setattr__(self, "vcov", check_choice("vcov", vcov, VCOV_KINDS))
        object.__setattr__(self, "n_boot", check_count("n_boot", self.n_boot, at_least=2))
        object.__setattr__(self, "level", check_number("level", self.level, above=0, below=1))
        check_choice("weight_kind", self.weight_kind, WEIGHT_KINDS)
        check_rng(self.rng)
        if self.groups and vcov in ("iid", "HC2", "HC3"):
            raise InputError(
                Message(
                    "{given} is for independent rows. With {$cluster}, leave out {$vcov}, or pass "
                    "{$vcov='bootstrap'}.",
                    given=Argument("vcov", repr(vcov)),
                )
            )

    @cached_property
    def groups(self) -> dict[str, ColumnLike]:
        """The clusterings, as `open_rows` takes them."""
        columns = _columns(self.cluster)
        if len(columns) > len(_GROUPS):
            template = "{$cluster} has {count:,} columns; pass one or two."
            raise InputError(Message(template, count=len(columns)))
        return dict(zip(_GROUPS, columns, strict=False))


def _columns(cluster: ColumnLike) -> list[ColumnLike]:
    """Split a name, a vector, a list of those or a table into its columns."""
    if cluster is None:
        return []
    if isinstance(cluster, list | tuple):
        are_vectors = not any(np.isscalar(item) or item is None for item in cluster)
        are_names = all(isinstance(item, str) for item in cluster) and (
            len(set(cluster)) == len(cluster)  # Labels of rows would repeat.
        )
        are_mixed = len(cluster) == 2 and not all(map(np.isscalar, cluster))
        return list(cluster) if are_vectors or are_names or are_mixed else [cluster]
    if hasattr(type(cluster), "columns"):
        import narwhals as nw

        return [cluster[name] for name in nw.from_native(cluster).columns]
    if getattr(cluster, "ndim", 1) == 2:
        return [cluster[:, column] for column in range(cluster.shape[1])]
    return [cluster]
