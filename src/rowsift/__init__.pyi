from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import SeparationError as SeparationError

__version__: str
