"""The outcome's means as the user supplies them, checked."""

import numpy as np

from ...nuisance import column_order, numbers_by_level, shape_message
from ...tables import Columns, Outcomes, first_row


def check_outcome_predictions(given: object, table: Columns, data: Outcomes) -> np.ndarray:
    values = numbers_by_level(given, "outcome_predictions", table, data)
    if values.shape != (data.rows, len(data.levels)):
        raise ValueError(shape_message("outcome_predictions", values, data))
    seen = data.outcome[data.observed]
    margin = 10 * np.ptp(seen)
    low, high = data.two_values or (seen.min() - margin, seen.max() + margin)
    outside = ((values < low) | (values > high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"outcome_predictions lie outside the range of {data.roles['outcome']!r} "
            f"({seen.min():g} to {seen.max():g}) in {first_row(outside)}. Pass means on the "
            "outcome's own scale: for a binary outcome, probabilities and not log odds."
        )
    if data.two_values and np.isin(values, data.two_values).all():
        raise ValueError(
            "outcome_predictions are all class labels. Pass probabilities, from predict_proba."
        )
    return values


def warnings_about_outcome(predictions: np.ndarray | None, data: Outcomes) -> list[str]:
    """If they are legal but look mistaken."""
    if predictions is None:
        return []
    y = data.outcome[data.observed]
    own = predictions[np.arange(data.rows), data.treatment]
    if not np.mean((y - own[data.observed]) ** 2) > 3 * y.var():
        return []
    return [
        f"outcome_predictions fit {data.roles['outcome']!r} far worse than its mean does. "
        f"{column_order(data)}, on the outcome's own scale and in the table's row order."
    ]
