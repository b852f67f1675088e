"""Further questions about an effect, in any design: hidden confounders, and who benefits."""

from ._e_value import EValue, has_risk_ratio, risk_ratio_of
from ._heterogeneity import Heterogeneity, heterogeneity
from ._sensitivity import Sensitivity, sensitivity
