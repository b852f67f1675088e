"""What is recorded of each saved fit. `make.py` writes it, and the tests read it again."""

import pandas as pd

import kdpe_jax as kdpe

COLUMNS = ["value", "se", "low", "high"]


def views(fit, name):
    chosen = None
    if name == "causes":  # Its report is long.
        chosen = [kdpe.Risk(0, at=2, cause="heart"), kdpe.RMSTDifference(at=2, treated=2)]
    if name == "dose":
        chosen = [kdpe.ATE(), lambda means: means.curve([-1, 1])]
    if name == "thresholds":
        chosen = [kdpe.WinOdds(), kdpe.OutcomeProbability(1, "middle")]
    tables = {"whole": fit.summary(chosen)}
    if name == "parameter":  # A subgroup would need its function.
        tables["compared"] = fit.compare().rename_axis("estimand")
    else:
        tables["subgroup"] = fit.subgroup("x2 > -0.5").summary(chosen)
    if name == "quantile":
        tables["quantiles"] = fit.summary([kdpe.QuantileEffect(0.5), kdpe.QuantileEffect(0.8)])
    if name == "typed":
        condition = "grade >= 'mid' and digits != '10' and count != 1 or person < 50"
        tables["typed"] = fit.subgroup(condition).summary()
    if isinstance(fit, kdpe.JointFit):
        tables = {
            view: one.set_axis(one.index.map(": ".join).rename("estimand"))
            for view, one in tables.items()
        }
    return pd.concat(tables, names=["view"])[COLUMNS]
