"""Whole processes: spark-submit, a cluster, kills and rivals. Run with `make test-all`."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyspark
import pytest

from prefdiff_spark._cli.machine import _cores
from tests.conftest import ROOT
from tests.dense import generated_links
from tests.jobs import connect_client
from tests.jobs.conftest import rows

pytestmark = pytest.mark.slow

SUBMIT = Path(pyspark.__file__).with_name("bin") / "spark-submit"
JOB = ROOT / "jobs/recommend.py"
ENVIRONMENT = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def start(*command, **environment):
    return psutil.Popen(
        list(map(str, command)), env=ENVIRONMENT | environment, text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True,
    )  # fmt: skip


def finish(process, status=0):
    log, _ = process.communicate(timeout=400)
    assert process.returncode == status, log
    return log


def wait_for(process, words):
    assert any(words in line for line in process.stdout), f"never said {words!r}"


def whole(folder):
    files = json.loads((folder / "_manifest.json").read_text())["files"]
    return all((folder / name).stat().st_size == size for name, size in files.items())


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    path = tmp_path_factory.mktemp("links") / "links"
    links = generated_links(0, 3000, 2000, 100_000)
    pd.DataFrame(links, columns=["user", "item"]).to_parquet(path)
    return ["--input", path, "--epsilon", -0.85, "--overwrite", "--output"]


@pytest.fixture(scope="module")
def local(flags, tmp_path_factory):
    folder, began = tmp_path_factory.mktemp("local") / "result", time.monotonic()
    finish(start(sys.executable, JOB, *flags, folder))
    return folder, rows(folder), time.monotonic() - began


def test_two_executor_processes_give_the_same_rows(flags, local, tmp_path):
    cluster = "--master", "local-cluster[2,1,2048]"
    finish(start(SUBMIT, *cluster, JOB, *flags, tmp_path / "out", "--task-memory", "4m"))
    pd.testing.assert_frame_equal(rows(tmp_path / "out"), local[1], check_exact=True)


def test_executors_compute_a_result_again_after_its_model_is_released(tmp_path):
    """With new Python workers, as after a pause, and no collection of garbage in between."""
    (tmp_path / "program.py").write_text(
        "from pyspark.sql import SparkSession\n"
        "from prefdiff_spark.ml import PreferentialDiffusion\n"
        "spark = SparkSession.builder.getOrCreate()\n"
        "links = spark.range(600).selectExpr('id % 40 as user', 'id * id % 53 as item')\n"
        "model = PreferentialDiffusion(epsilon=-0.5, engine='tiled').fit(links)\n"
        "lists = model.recommendForAllUsers(3)\n"
        "before = sorted(lists.select('*').collect())\n"
        "model.unpersist()\n"
        "assert len(before) == 40 and sorted(lists.select('*').collect()) == before\n"
    )
    settings = {
        "spark.python.worker.reuse": "false",
        "spark.executor.extraJavaOptions": "-XX:+UseParallelGC -Xmn1500m -XX:MetaspaceSize=512m",
        "spark.executor.memory": "2g",
        "spark.sql.shuffle.partitions": "1",
    }
    confs = [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    finish(start(SUBMIT, "--master", "local-cluster[1,1,2048]", *confs, tmp_path / "program.py"))


@pytest.mark.parametrize("given", [[], ["--conf", "spark.sql.shuffle.partitions=3"]])
def test_a_submitted_local_master_gets_few_partitions_unless_told(tmp_path, given):
    (tmp_path / "job.py").write_text(
        "from contextlib import ExitStack\n"
        "from prefdiff_spark._cli import arguments, session\n"
        "settings = arguments.parse(['recommend', '--input', 'in', '--output', 'out'])\n"
        "spark = session.start(settings, ExitStack())\n"
        "print('partitions:', spark.conf.get('spark.sql.shuffle.partitions'))\n"
    )
    log = finish(start(SUBMIT, "--master", "local[1]", *given, tmp_path / "job.py"))
    assert f"partitions: {3 if given else 4 * _cores()}\n" in log


@pytest.mark.parametrize("master", ["local[1]", "local-cluster[1,1,1024]"])
def test_executors_without_our_libraries_are_found_first(flags, tmp_path, master):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    bare = {
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "PYSPARK_PYTHON": f"{tmp_path}/bare/bin/python",
    }
    command = SUBMIT, "--master", master, JOB, *flags, tmp_path / "out"
    log = finish(start(*command, **bare), 1)
    assert "lacks numba" in log and "--engine join" in log and "Reading" not in log


def test_a_standalone_cluster_outlives_one_of_three_executors(tmp_path):
    # Large enough to keep the executors scoring for some seconds.
    links = np.random.default_rng(0).integers([40_000, 25_000], size=(3_000_000, 2))
    pd.DataFrame(links, columns=["user", "item"]).to_parquet(tmp_path / "links")
    flags = "--input", tmp_path / "links", "--epsilon", -0.85, "--top", 10, "--output"
    finish(start(sys.executable, JOB, *flags, tmp_path / "local"))
    command = ROOT / "conf/standalone.sh", "recommend", "--verbose"
    command += "--conf", "spark.log.level=WARN"
    process = start(*command, *flags, tmp_path / "out", PYTHON=sys.executable)
    wait_for(process, "Scoring 1 trial")
    family = [p for p in process.children(recursive=True) if p.status() != psutil.STATUS_ZOMBIE]
    executors = [p for p in family if any("GrainedExecutorBackend" in a for a in p.cmdline())]
    folders = {executor: executor.parent().environ()["SPARK_LOCAL_DIRS"] for executor in executors}
    assert len(executors) == len({*folders.values()}) == 3
    assert all([*Path(folder).glob("*/*/blockmgr-*")] for folder in folders.values())

    def work(executor):
        return sum(child.cpu_times().user for child in executor.children(recursive=True))

    # Whichever's Python next gets busy is in the middle of scoring.
    before = [work(executor) for executor in executors]
    while not (
        busy := [e for e, was in zip(executors, before, strict=True) if work(e) > was + 0.5]
    ):
        assert process.poll() is None, "the job ended before an executor could be lost"
        time.sleep(0.05)
    # Its whole machine goes: the worker that would start another, and all its files.
    for member in [busy[0].parent(), busy[0], *busy[0].children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    shutil.rmtree(folders[busy[0]])
    assert "Lost executor" in finish(process).partition("Scoring took")[0]
    expected = rows(tmp_path / "local")
    pd.testing.assert_frame_equal(rows(tmp_path / "out"), expected, check_exact=True)
    assert not psutil.wait_procs(family, timeout=20)[1]


def test_an_executor_is_lost_while_it_fetches_a_large_graph(flags, local, tmp_path):
    """It also holds some of the graph's pieces, which another executor must pack again."""
    (tmp_path / "job.py").write_text(
        "import sys\n"
        "from prefdiff_spark._blocks import broadcasting\n"
        "from prefdiff_spark._cli.main import main\n"
        "broadcasting.MOST_BYTES = 0\n"
        "sys.exit(main(['recommend', *sys.argv[1:]]))\n"
    )
    command = SUBMIT, "--master", "local-cluster[2,1,2048]", tmp_path / "job.py"
    loud = "--verbose", "--conf", "spark.log.level=ERROR"
    command += *flags, tmp_path / "out", "--task-memory", "4m", *loud
    process = start(*command, SPARK_LOCAL_DIRS=str(tmp_path))
    while not (claim := next(tmp_path.glob("spark-*/*/*/prefdiff-tables/*/claim"), None)):
        assert process.poll() is None, "the job ended before any executor fetched"
        time.sleep(0.01)
    (fetching,) = (
        child
        for child in process.children()
        if claim.is_relative_to(child.environ().get("SPARK_EXECUTOR_DIRS", "none"))
    )
    fetching.kill()
    assert not claim.with_name("whole").exists(), "the fetch was over before the executor was lost"
    assert "Lost executor" in finish(process)
    pd.testing.assert_frame_equal(rows(tmp_path / "out"), local[1], check_exact=True)


def test_under_connect_a_checkpoint_outlives_an_executor(spark, tmp_path):
    pytest.importorskip("grpc", reason='needs `pip install "pyspark[connect]"`')
    client = sys.executable, connect_client.__file__, tmp_path / "lists"
    process = start(ROOT / ".ci/connect", *client, SERVER_MASTER="local-cluster[2,1,2048]")
    assert "An executor is lost" in finish(process)
    expected = connect_client.reranked(spark)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "lists"), expected, check_exact=True)


def test_a_rival_and_then_sigterm_leave_the_result(flags, local):
    folder, expected, _ = local
    first = start(sys.executable, JOB, *flags, folder)
    wait_for(first, "Reading took")
    first.suspend()
    assert "nother run" in finish(start(sys.executable, JOB, *flags, folder), 1)
    first.resume()
    wait_for(first, "Measuring took")
    first.terminate()
    assert "Stopped by SIGTERM" in finish(first, 1)
    assert [*folder.parent.iterdir()] == [folder]
    pd.testing.assert_frame_equal(rows(folder), expected)


def test_sigkill_at_twenty_moments(flags, local):
    folder, expected, seconds = local
    for moment in range(1, 21):
        process = start(sys.executable, JOB, *flags, folder)
        with suppress(subprocess.TimeoutExpired):  # more of them late, where it writes
            process.communicate(timeout=seconds * (moment / 20) ** 0.7)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        log, _ = process.communicate()
        assert process.returncode in (0, -signal.SIGKILL) and "Error" not in log, log
        assert whole(folder)
        pd.testing.assert_frame_equal(rows(folder), expected)
    finish(start(sys.executable, JOB, *flags, folder))
    assert [*folder.parent.iterdir()] == [folder]
