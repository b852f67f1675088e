"""The design that a process's roles name, and how to read one of its tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...designs import did, instrument, linear, longitudinal, mediation, parameter, point, survival
from ...estimation import AbstractDesign
from ...programs import read_program
from ...tables import Columns, Subjects, read_outcomes

Roles = Mapping[str, Any]
_CLASSICAL = "plug-in", "aipw", "tmle"
_COMPARISONS = "comparison", "base", "anticipation"


@dataclass(frozen=True)
class Kind:
    """One of the designs.

    Attributes:
        needed: The roles that a process must name. It may also name the `optional` ones.
        comparators: The estimators that its fits can `compare`.
        read: Takes a table, the arguments of its fit, and any `memory`.
    """

    design: type[AbstractDesign]
    needed: tuple[str, ...]
    optional: tuple[str, ...]
    comparators: tuple[str, ...]
    read: Callable[[pd.DataFrame, Roles, int | None], Subjects]

    @property
    def name(self) -> str:
        return self.design.name

    def __reduce__(self) -> str:
        """In another process it is that one's constant."""
        return self.name.upper()


def _among(roles: Roles, *names: str) -> dict[str, Any]:
    return {name: roles[name] for name in names}


def _point(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    named = _among(roles, "treatment", "outcome")
    return read_outcomes(Columns(table), named, roles.get("covariates")).screened()


def _survival(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    timing = survival.Timing(roles["time"], [roles["event"]], entry=roles.get("entry"))
    named = _among(roles, "treatment")
    return survival.read_data(Columns(table), named, timing, roles.get("covariates"))[1]


def _periods(roles: Roles) -> longitudinal.Roles:
    if "treatments" in roles:
        return longitudinal.Roles(*map(roles.get, longitudinal.Roles._fields))
    baseline = roles.get("covariates")
    return longitudinal.Roles([roles["treatment"]], roles["outcome"], baseline=baseline)


def layout_of(roles: Roles) -> longitudinal.Layout:
    """Of treatments over time or a dose, from the arguments of its fit."""
    return longitudinal.wide_layout(Columns({"none": ()}), _periods(roles).checked(), person=None)


def _longitudinal(table: pd.DataFrame, roles: Roles, memory: int | None) -> Subjects:
    request = longitudinal.Request(roles["policies"], {}, memory=memory)
    return longitudinal.read_history(Columns(table), _periods(roles), request)[1]


def _dose(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    curve = roles.get("curve", True)
    given = Columns(table), _periods(roles), roles.get("policies")
    return longitudinal.read_doses(*given, design={}, curve=curve, seed=0)[1]


def _mediation(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    return mediation.read_data(
        Columns(table),
        _among(roles, "treatment", "outcome"),
        mediators=roles["mediators"],
        covariates=roles.get("covariates"),
        controlled=roles.get("controlled", []),
    )


def _instrument(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    named = _among(roles, "instrument", "treatment", "outcome")
    return instrument.read_data(Columns(table), named, roles.get("covariates"))


def _linear(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    named = {role: roles.get(role) for role in ("treatment", "instrument", "covariates")}
    return linear.read_data(Columns(table), _among(roles, "outcome"), **named)


def _parameter(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    return read_program(Columns(table), roles["parameter"], {})


def _did(table: pd.DataFrame, roles: Roles, _: int | None) -> Subjects:
    options = {name: roles[name] for name in _COMPARISONS if name in roles}
    columns = {role: roles[role] for role in roles if role not in (*options, "covariates")}
    comparisons = did.Comparisons(**options)
    return did.read_data(Columns(table), columns, roles.get("covariates"), comparisons)[1]


POINT = Kind(
    point.PointDesign,
    needed=("treatment", "outcome"),
    optional=("covariates",),
    comparators=_CLASSICAL,
    read=_point,
)
SURVIVAL = Kind(
    survival.SurvivalDesign,
    needed=("time", "event", "treatment"),
    optional=("covariates", "entry"),
    comparators=(*_CLASSICAL, "ipw", "unadjusted"),
    read=_survival,
)
LONGITUDINAL = Kind(
    longitudinal.LongitudinalDesign,
    needed=("treatments", "policies"),
    optional=("outcome", "event", "baseline", "time_varying", "censored", "competing"),
    comparators=(*_CLASSICAL, "sdr", "ipw", "unadjusted"),
    read=_longitudinal,
)
DOSE = Kind(
    longitudinal.DoseDesign,
    needed=("dose", "outcome"),
    optional=("covariates", "policies", "curve"),
    comparators=LONGITUDINAL.comparators,
    read=_dose,
)
MEDIATION = Kind(
    mediation.MediationDesign,
    needed=("mediators", "treatment", "outcome"),
    optional=("covariates", "controlled"),
    comparators=(*_CLASSICAL, "unadjusted"),
    read=_mediation,
)
INSTRUMENT = Kind(
    instrument.InstrumentDesign,
    needed=("instrument", "treatment", "outcome"),
    optional=("covariates",),
    comparators=MEDIATION.comparators,
    read=_instrument,
)
LINEAR = Kind(
    linear.LinearDesign,
    needed=("linear", "outcome"),
    optional=("covariates", "instrument"),
    comparators=("aipw", "unadjusted"),
    read=_linear,
)
PARAMETER = Kind(
    parameter.ParameterDesign,
    needed=("parameter",),
    optional=(),
    comparators=_CLASSICAL,
    read=_parameter,
)
DID = Kind(
    did.DiDDesign,
    needed=("period", "outcome"),
    optional=("unit", "first_treated", "treatment", "covariates", *_COMPARISONS),
    comparators=(*_CLASSICAL, "unadjusted", "callaway-santanna", "twfe"),
    read=_did,
)


def kind_of(roles: Roles) -> Kind:
    """A design is known by the first role that it needs."""
    others = SURVIVAL, LONGITUDINAL, DOSE, MEDIATION, LINEAR, INSTRUMENT, PARAMETER, DID
    kind = next((kind for kind in others if kind.needed[0] in roles), POINT)
    missing = [role for role in kind.needed if role not in roles]
    unknown = [role for role in roles if role not in (*kind.needed, *kind.optional)]
    if missing or unknown:
        fault = f"takes no {unknown[0]}=" if unknown else f"needs {missing[0]}="
        raise TypeError(
            f"A study of the {kind.name} design {fault}. It takes "
            f"{', '.join([*kind.needed, *kind.optional])}. The other designs are named by "
            f"{', '.join(other.needed[0] + '=' for other in others if other is not kind)}."
        )
    return kind


def as_arguments(roles: Roles) -> dict[str, Any]:
    """Those of the design's fit, to which a dose or a linear term is the treatment."""
    return {"treatment" if k in ("dose", "linear") else k: value for k, value in roles.items()}
