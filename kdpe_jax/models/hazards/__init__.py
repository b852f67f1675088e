"""The model of hazards in intervals of time, for one cause of an event or several. Pure JAX."""

from ._follow_up import FollowUp
from ._model import HazardModel
from ._start import Start, start_of
