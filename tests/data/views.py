"""What is recorded of each saved fit. `make.py` writes it, and the tests read it again."""

import pandas as pd

import kdpe_jax as kdpe

COLUMNS = ["value", "se", "low", "high"]


def views(fit, name):
    tables = {"whole": fit.summary(), "subgroup": fit.subgroup("x2 > -0.5").summary()}
    if name == "quantile":
        tables["quantiles"] = fit.summary([kdpe.QuantileEffect(0.5), kdpe.QuantileEffect(0.8)])
    if name == "typed":
        condition = "grade >= 'mid' and digits != '10' and count != 1 or person < 50"
        tables["typed"] = fit.subgroup(condition).summary()
    return pd.concat(tables, names=["view"])[COLUMNS]
