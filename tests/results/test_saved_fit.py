import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax.estimation import computing
from tests.data.views import views
from tests.helpers import DATA, ate, quick_fit, study

VERSION_1 = DATA / "fit-v1.kdpe"


def test_a_loaded_fit_answers_new_estimands(tmp_path):
    table = study().assign(w=1 + np.arange(250) % 2, x2=lambda t: np.where(t["x2"] > 0, "u", "d"))
    fit = quick_fit(
        table.assign(a=table["a"] == 1),
        weights="w",
        repeats=2,
        stop=1e-7,
        kernel_weights={"log_odds": 0.5},
    )
    fit.save(tmp_path / "fit")
    kdpe.load(tmp_path / "fit").save(tmp_path / "again")
    loaded = kdpe.load(tmp_path / "again")
    assert str(loaded) == str(fit) and loaded.bandwidth == fit.bandwidth
    assert loaded.kernel_weights == fit.kernel_weights and fit.kernel_weights["log_odds"] == 0.5
    for view in (
        lambda f: f.summary([kdpe.QuantileEffect(0.3), kdpe.ATT()]),
        lambda f: f.summary(kdpe.ATE(), by="x2"),
        kdpe.Fit.learners,
        kdpe.Fit.trace,
        kdpe.Fit.compare,
        kdpe.Fit.predictions,
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit), rtol=1e-9)


def test_version_1_still_opens():
    fit = kdpe.load(VERSION_1)
    expected = pd.read_csv(DATA / "fit-v1.csv", index_col="estimand")
    pd.testing.assert_frame_equal(fit.summary()[["value", "se"]], expected, rtol=1e-8)
    assert "missing in" in str(fit) and "clusters of site" in str(fit)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "path", sorted(DATA.glob("v*/*.kdpe")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_every_version_keeps_its_numbers_even_when_saved_again(path, tmp_path):
    version = path.parent.name
    name = path.stem
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=["view", "estimand"])
    first = kdpe.load(path)
    first.save(tmp_path / "again")
    again = kdpe.load(tmp_path / "again")
    # A number that the first reading lost cannot come back, so the second answers for both.
    pd.testing.assert_frame_equal(views(again, name), expected, rtol=1e-6)
    for fit in (first, again):
        fit = fit[fit.outcomes[0]] if isinstance(fit, kdpe.JointFit) else fit
        with computing():
            notes = fit._repeats[0].design.wording(fit._repeats[0]).notes
        assert ("made by kdpe_jax 0.1" in str(notes)) == (version == "v1")


def test_a_damaged_or_newer_file_is_named_as_such(tmp_path):
    whole = VERSION_1.read_bytes()
    path = tmp_path / "fit"
    middle = whole.index(b"features.npy") + 500
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a kdpe_jax fit"):
            kdpe.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "kdpe_jax fit", "version": 7}))
    with pytest.raises(ValueError, match="version 7.*Upgrade"):
        kdpe.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit = quick_fit(study())
    path = tmp_path / "fit"
    fit.save(path)

    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        quick_fit(study(1)).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert ate(kdpe.load(path)).value == pytest.approx(ate(fit).value)


def test_a_stored_fit_keeps_its_effort_its_race_and_its_counts_of_gaps():
    fit = kdpe.load(DATA / "v6" / "raced.kdpe")
    assert "quick effort" in " ".join(str(fit).split())
    assert set(fit.learners()["scored"].round(1)) == {0.5, 1}
    assert fit._data.imputed == {"x1": 34}
