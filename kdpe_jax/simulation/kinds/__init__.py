"""The designs, as a study knows them."""

from ._kinds import (
    DID,
    DOSE,
    INSTRUMENT,
    LINEAR,
    LONGITUDINAL,
    MEDIATION,
    PARAMETER,
    POINT,
    SURVIVAL,
    Kind,
    Roles,
    as_arguments,
    kind_of,
    layout_of,
)
