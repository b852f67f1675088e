"""Studies on a cluster of worker processes, and studies that are killed."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import zipfile

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import kdpe_jax as kdpe
from kdpe_jax import baselines, dgps, learners
from kdpe_jax.simulation import _simulate
from tests.data.make import STUDY
from tests.helpers import DATA
from tests.simulation.test_open import CRUDE, draw

OPTIONS = {
    "n": 60,
    "replicates": 200,
    "chunk": 2,
    "methods": [baselines.TMLE()],
    "estimands": [kdpe.ATE()],
    "learner": learners.SplineRidge(),
    "progress": False,
}
SCRIPT = """
import sys, kdpe_jax as kdpe
from tests.simulation.test_spread import OPTIONS
kdpe.simulate(kdpe.dgps.DGP1(), folder=sys.argv[1], **OPTIONS | {"replicates": 100_000})
"""


@pytest.fixture(scope="module")
def local():
    return kdpe.simulate(dgps.DGP1(), **OPTIONS).estimates


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 180
    while len(list(folder.glob("chunk-*"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.filterwarnings("ignore")  # Dask's own shutdown is noisy.
def test_a_cluster_agrees_and_survives_a_killed_worker(local, tmp_path):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        saved = []

        def kill():
            wait_for_chunks(tmp_path, 1)
            os.kill(victim, signal.SIGKILL)
            saved.append(len(list(tmp_path.glob("chunk-*"))))

        killer = threading.Thread(target=kill)
        killer.start()
        study = kdpe.simulate(dgps.DGP1(), client=client, folder=tmp_path, **OPTIONS)
        killer.join()
        grid = {
            "mild": dgps.DGP1(),
            "mine": dgps.Function(draw, treatment="a", outcome="y", truth=2),
        }
        options = OPTIONS | {"n": [50, 60], "replicates": 4, "methods": [baselines.TMLE(), CRUDE]}
        spread = kdpe.simulate(grid, client=client, folder=tmp_path / "grid", **options)
    pd.testing.assert_frame_equal(
        spread.estimates, kdpe.simulate(grid, jobs=1, **options).estimates, rtol=1e-9
    )
    assert saved[0] < 100
    pd.testing.assert_frame_equal(study.estimates, local, rtol=1e-9)


def test_a_killed_study_resumes_to_the_same_result(local, tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], cwd=DATA.parents[1]) as process:
        try:
            wait_for_chunks(tmp_path, 5)
        finally:
            process.kill()
    done = 2 * len(list(tmp_path.glob("chunk-*")))
    ran = []
    run_chunk = _simulate.run_chunk
    monkeypatch.setattr(_simulate, "run_chunk", lambda *a: ran.extend(a[1]) or run_chunk(*a))
    study = kdpe.simulate(dgps.DGP1(), folder=tmp_path, **OPTIONS)
    assert 10 <= done < 200 and ran == list(range(done, 200))
    pd.testing.assert_frame_equal(study.estimates, local, rtol=1e-9)


def test_a_version_1_folder_resumes_and_refuses_other_settings(local, tmp_path):
    folder = shutil.copytree(DATA / "study-v1", tmp_path / "study")
    options = OPTIONS | {"replicates": 6, "folder": folder}
    pd.testing.assert_frame_equal(kdpe.simulate(dgps.DGP1(), **options).estimates, local.head(6))
    next(folder.glob("chunk-*")).write_bytes(b"cut short")
    with pytest.warns(UserWarning, match="damaged"):
        again = kdpe.simulate(dgps.DGP1(), **options)
    pd.testing.assert_frame_equal(again.estimates, local.head(6))
    for name, value in {
        "seed": 1,
        "methods": [baselines.TMLE(clip=0.1)],
        "learner": learners.SplineRidge(knots=5),
        "estimands": [kdpe.ATT()],
    }.items():
        with pytest.raises(ValueError, match=rf"other settings \({name}\)"):
            kdpe.simulate(dgps.DGP1(), **options | {name: value})
    namesake = dataclasses.replace(dgps.DGP2(), name="DGP1")
    with pytest.raises(ValueError, match=r"other settings \(dgp"):
        kdpe.simulate(namesake, **options)
    with pytest.raises(ValueError, match="holds other files"):
        kdpe.simulate(dgps.DGP1(), **options | {"folder": tmp_path})


def test_an_old_folder_is_extended_by_the_estimator_that_made_it(tmp_path):
    folder = shutil.copytree(DATA / "v1" / "study", tmp_path / "old")
    expected = pd.read_csv(DATA / "v1" / "study.csv")
    opened = kdpe.simulate(dgps.DGP1(), replicates=4, folder=folder, **STUDY)
    pd.testing.assert_frame_equal(opened.estimates, expected.head(8))
    with pytest.warns(UserWarning, match="made by kdpe_jax 0.1.*not doubly robust"):
        longer = kdpe.simulate(dgps.DGP1(), replicates=6, folder=folder, **STUDY)
    pd.testing.assert_frame_equal(longer.estimates, expected, rtol=1e-6)
    assert "made by kdpe_jax 0.1" in repr(opened)

    folder = shutil.copytree(DATA / "v2" / "study", tmp_path / "second")
    second = kdpe.simulate(dgps.DGP1(), replicates=6, folder=folder, **STUDY)
    pd.testing.assert_frame_equal(
        second.estimates, pd.read_csv(DATA / "v2" / "study.csv"), rtol=1e-6
    )

    today = kdpe.simulate(dgps.DGP1(), replicates=6, folder=tmp_path / "new", **STUDY)
    moved = (today.estimates["value"] - expected["value"]).abs() > 1e-6
    assert moved.tolist() == (expected["method"] == "ulfs-kdpe").tolist()
    with zipfile.ZipFile(tmp_path / "new" / "settings.zip") as archive:
        assert json.loads(archive.read("header.json"))["defaults"] == 4
