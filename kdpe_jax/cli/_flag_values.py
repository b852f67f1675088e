"""What a flag's text may be, and the value that it stands for."""

import argparse

from .._support import as_days

# The names are those in `dgps`, `baselines` and `learners`, which are slow to import.
DGPS = (
    "DGP1",
    "DGP2",
    "KangSchafer",
    "TwentyCovariates",
    "InformativeCensoring",
    "CrossingHazards",
    "CompetingRisks",
    "TwoStage",
    "Feedback",
    "DoseResponse",
    "Mediated",
    "Encouragement",
    "StaggeredAdoption",
)
METHODS = {
    "ulfs-kdpe": "ULFS",
    "paper": "PaperULFS",
    "kdpe": "IterativeKDPE",
    "tmle": "TMLE",
    "one-step-tmle": "OneStepTMLE",
    "aipw": "AIPW",
    "plug-in": "PlugIn",
    "auto-dml": "AutoDML",
    "hal": "UndersmoothedHAL",
    "har": "UndersmoothedHAR",
    "numerical-one-step": "NumericalOneStep",
    "sdr": "SDR",
    "ipw": "IPW",
    "unadjusted": "Unadjusted",
    "callaway-santanna": "CallawaySantAnna",
    "twfe": "TWFE",
}
LEARNERS = {
    "super-learner": "ScikitLearn",
    "splines": "SplineRidge",
    "network": "Network",
    "paper": "paper_super_learner",
}


def parse_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def parse_methods(text: str) -> list[str]:
    if unknown := [name for name in parse_names(text) if name not in METHODS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(METHODS)}")
    return parse_names(text)


def parse_bandwidth(text: str) -> str | float | list[float]:
    if text in ("tune", "tune-exact"):
        return text
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers, or the word tune or tune-exact") from None
    return values[0] if len(values) == 1 else values


def parse_folds(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def parse_probability(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def parse_cores(text: str) -> int:
    if not text.removeprefix("-").isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("give a number of cores, -1 for all or -2 for all but one")
    return int(text)


def parse_level(text: str) -> float:
    if not text.replace(".", "", 1).isdigit() or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("give a number between 0 and 1, such as 0.95")
    return float(text)


def parse_separator(text: str) -> str:
    text = "\t" if text in ("tab", "\\t") else text
    if len(text) != 1:
        raise argparse.ArgumentTypeError("give one character, or the word tab")
    return text


def parse_dgps(text: str) -> list[str]:
    """In either case, and with any hyphens."""
    known = {name.lower(): name for name in DGPS}
    names = parse_names(text.lower().replace("-", ""))
    if not names or not set(names) <= set(known):
        raise argparse.ArgumentTypeError(f"{text!r} is not among {', '.join(DGPS)}")
    return [known[name] for name in names]


def parse_sizes(text: str) -> list[int]:
    if not (sizes := parse_names(text)) or not all(map(str.isdecimal, sizes)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of sizes, such as 250,1000")
    return list(map(int, sizes))


def parse_time(text: str) -> float | str:
    """A number, or a length of time, which the library reads again."""
    try:
        time = float(text)
    except ValueError:
        if as_days(text) is None:
            raise argparse.ArgumentTypeError(
                "give numbers, such as 12,60, or such as 5years"
            ) from None
        return text
    return int(time) if time.is_integer() else time


def parse_times(text: str) -> list[float | str]:
    return [parse_time(part) for part in text.split(",")]


def parse_named(text: str) -> tuple[str, list[str]]:
    name, _, values = text.rpartition("=")
    if not (name.strip() and parse_names(values)):
        raise argparse.ArgumentTypeError("give a name, then = and a value or one a period: low=0,1")
    return name.strip(), parse_names(values)


def parse_some(text: str) -> list[str | None]:
    """An empty entry is a period with no such column."""
    return [name.strip() or None for name in text.split(",")]
