"""What is recorded of each saved fit. `make.py` writes it, and the tests read it again."""

import pandas as pd

import kdpe_jax as kdpe

COLUMNS = ["value", "se", "low", "high"]


def views(fit, name):
    tables = {"whole": fit.summary(), "subgroup": fit.subgroup("x2 > -0.5").summary()}
    if name == "quantile":
        tables["quantiles"] = fit.summary([kdpe.QuantileEffect(0.5), kdpe.QuantileEffect(0.8)])
    return pd.concat(tables, names=["view"])[COLUMNS]
