from ._extra import require_extra as require_extra
from ._page import Page as Page
from ._page import write_report as write_report
from ._plots import plot_concentration as plot_concentration
from ._plots import plot_coreset_error as plot_coreset_error
from ._plots import plot_fragility as plot_fragility
from ._plots import plot_leverage_residual as plot_leverage_residual
from ._plots import plot_rare_categories as plot_rare_categories
