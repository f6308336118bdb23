from . import losses as losses
from .coresets._coreset import coreset as coreset
from .coresets._distortion import distortion as distortion
from .coresets._result import Coreset as Coreset
from .coresets._result import Distortion as Distortion
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import SeparationError as SeparationError
from .files import Table as Table
from .files import scan as scan
from .scores._cross import CrossLeverage as CrossLeverage
from .scores._cross import cross_leverage as cross_leverage
from .scores._leverage import coherence as coherence
from .scores._leverage import leverage_scores as leverage_scores
from .scores._lewis import lewis_weights as lewis_weights
from .scores._multiscale import MultiscaleWeights as MultiscaleWeights
from .scores._multiscale import multiscale_weights as multiscale_weights
from .scores._turnstile import LeverageSketch as LeverageSketch
from .scores._turnstile import SketchedRows as SketchedRows

__version__: str
