"""Whatever was saved, from its file."""

import os
from typing import Any

from ..effects import is_saved_here, read_saved
from ..estimation import computing
from ._joint import JointFit
from ._ordered import Thresholds
from ._result import DESIGNS
from ._saved_fit import read_fits


def load(path: str | os.PathLike[str]) -> Any:
    """Read what the `save` of a fit, a conditional effect or a policy wrote. No file holds code.

    A fit answers new estimands, and the others predict for new rows.

    Examples:
        >>> fit.save("study.kdpe")
        >>> kdpe.load("study.kdpe").summary().shape == fit.summary().shape
        True
    """
    if is_saved_here(path):
        return read_saved(path)
    with computing():
        saved = read_fits(path, {name: result._design_type for name, result in DESIGNS.items()})
    fits = [DESIGNS[repeats[0].design.name](repeats, settings) for repeats, settings in saved.fits]
    if saved.outcomes is None:
        return fits[0]
    thresholds = saved.thresholds and Thresholds(*saved.thresholds)
    return JointFit._of(dict(zip(saved.outcomes, fits, strict=True)), thresholds)
