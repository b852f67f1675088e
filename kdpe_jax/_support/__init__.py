"""Small tools that every layer may use, and that know nothing of the method."""

from ._archive import (
    NewerFormatError,
    atomically,
    kind_of_archive,
    misnamed,
    read_archive,
    require_writable,
    write_archive,
)
from ._arrays import array_module, evenly, is_traced, on_host, tally, totals, with_entries
from ._collector import collector_paused
from ._durations import Days, as_days, days_in_words
from ._extras import require_extra
from ._fork import require_unforked
from ._progress import COMPILING, explain, progress_bar
from ._sizes import LARGE_ROWS, ROUND_OFF, SMALL_ROWS, kish, require_count
from ._splines import cubic_spline
from ._text import as_cell, as_level, composed, folded, position, printable
from ._threads import one_ahead, one_blas_thread, one_openmp_thread
from ._warnings import (
    Bias,
    BiasWarning,
    ConvergenceWarning,
    InputWarning,
    IntervalWarning,
    KDPEWarning,
    OverlapWarning,
    WarningText,
    announce,
    reworded,
)
