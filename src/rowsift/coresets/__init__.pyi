from ._coreset import coreset as coreset
from ._coreset import draw_coreset as draw_coreset
from ._methods import METHODS as METHODS
from ._result import Coreset as Coreset
from ._result import Distortion as Distortion
from .one_pass import CoresetBuilder as CoresetBuilder
