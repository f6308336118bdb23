from ._audit import audit as audit
from ._influence import Influence as Influence
from ._influence import influence as influence
from ._result import Audit as Audit
