"""Jobs, and kills at every step of the commit, on real stores."""

import json
import multiprocessing
import signal
from itertools import count

import pandas as pd
import pytest

from prefdiff_spark._publishing import PublishError
from tests.conftest import QUICK_JVM, ROOT
from tests.jobs.test_processes import SUBMIT, finish, start
from tests.platforms import victim
from tests.platforms.conftest import S3A
from tests.platforms.readers import Folder, polling, released_load
from tests.test_surface import run_examples

RELEASED = ROOT / "tests/stored/result-1"
LINKS = b"user,item\na,x\na,y\nb,x\nb,z\nc,y\nc,z\nc,w\nd,w\nd,x\n"

forks = multiprocessing.get_context("forkserver")
forks.set_forkserver_preload([victim.__name__])


def manifest_of(site, *others):
    """The manifest, which must list just the files that there are, in DIR and beside it."""
    manifest = json.loads(site.store.read(site.out / "_manifest.json"))
    found = {k: v for k, v in site.files().items() if k not in ("out/_manifest.json", *others)}
    assert found == {f"out/{name}": size for name, size in manifest["files"].items()}
    return manifest


def label_of(site):
    """The run whose whole result the manifest names, or None if there is no manifest."""
    if not site.store.exists(site.out / "_manifest.json"):
        return None
    folder = Folder(site)
    manifest = json.loads((folder / "_manifest.json").read_text())
    contents = {name: (folder / name).read() for name in manifest["files"]}
    assert {name: len(content) for name, content in contents.items()} == manifest["files"]
    label = manifest["label"]
    assert [text.decode() for name, text in contents.items() if name.endswith(".html")] == [label]
    assert released_load(folder)["label"].to_pylist() == [label] * victim.PARTS
    return label


def is_killed(site, step, label, overwrite):
    door = site.spark.sparkContext._gateway.gateway_parameters
    arguments = door.port, door.auth_token, step, site.output, label, overwrite
    process = forks.Process(target=victim.publish_and_die, args=arguments, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def test_jobs_replace_a_result_of_the_release_though_one_is_killed(site, job):
    site.upload(RELEASED, site.out)
    site.store.write(site.root / "links.csv", LINKS)
    flags = ["--input", site.store.uri(site.root / "links.csv"), "--method", "nbi", "--top", 1]
    flags += ["--engine", "join", "--overwrite"]
    submit = [SUBMIT, "--master", "local[2]", "--driver-java-options", QUICK_JVM]
    if site.output.startswith("s3a:"):
        submit += ["--jars", ",".join(S3A)]
    conf = {f"spark.hadoop.{key}": value for key, value in site.settings.items()}
    conf |= {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 2}
    for key, value in conf.items():
        submit += ["--conf", f"{key}={value}"]
    submit += [victim.__file__, "recommend", *flags, "--output", site.output]

    with polling(Folder(site)) as seen:
        finish(start(*submit, PYSPARK_SUBMIT_ARGS=""), -signal.SIGKILL)
        retry = job("recommend", *flags, output=site.output)
    assert retry.status == 0, retry.err
    assert manifest_of(site, "links.csv")["counts"]["links"] == 9
    old, new = released_load(RELEASED), released_load(Folder(site))
    assert sorted(new["user"].to_pylist()) == [*"abcd"]
    assert old in seen and all(table in (old, new) for table in seen)
    bare = site.spark.read.parquet(f"{site.output}/recommendations").collect()
    assert sorted(map(tuple, bare)) == sorted(pd.DataFrame(new.to_pydict()).itertuples(index=False))

    # Another job's tables take the place of these, and the job after it finds no stranger.
    assert job("similar", *flags, output=site.output).status == 0
    assert {name.split("/")[0] for name in manifest_of(site, "links.csv")["files"]} == {"similar"}
    assert "Add --overwrite" in job("similar", *flags[:-1], output=site.output).err


def test_a_kill_at_any_step_of_an_overwrite(site):
    victim.publish(site.spark, site.output, current := "first")
    outcomes = set()
    with polling(Folder(site)) as seen:
        for step in count():
            if not is_killed(site, step, f"killed{step}", overwrite=True):
                break
            outcomes.add({current: "old", f"killed{step}": "new", None: "absent"}[label_of(site)])
            victim.publish(site.spark, site.output, current := f"retry{step}")
            assert "report.html" in manifest_of(site)["files"] and label_of(site) == current
    assert manifest_of(site)["label"] == label_of(site) == f"killed{step}"
    assert outcomes == ({"old", "new", "absent"} if site.store.has_folders else {"old", "new"})
    labels = [table["label"].to_pylist() for table in seen]
    assert all(found == found[:1] * victim.PARTS for found in labels)
    assert len({found[0] for found in labels}) > step // 2


def test_a_kill_before_a_first_result_needs_no_overwrite(site):
    for step in count():
        site.root = site.root.with_name(f"first-{step}")
        assert is_killed(site, step, "killed", overwrite=False)
        if label_of(site) == "killed":
            break
        victim.publish(site.spark, site.output, "retry", overwrite=False)
        assert manifest_of(site)["label"] == "retry"
    assert step > 2


def test_a_result_that_the_release_left_aside_is_found_and_replaced(site):
    site.upload(RELEASED, site.out)
    site.store.rename(site.out, site.root / ".out.previous")  # SeaweedFS keeps the empty folders

    def put_back():
        assert released_load(Folder(site)).num_rows == 7

    victim.publish(site.spark, site.output, "new", before_commit=put_back)
    assert manifest_of(site)["label"] == label_of(site) == "new"


def test_the_later_of_two_runs_wins(site):
    def overtake():
        victim.publish(site.spark, site.output, "later")

    with pytest.raises(PublishError, match="taken over"):
        victim.publish(site.spark, site.output, "earlier", before_commit=overtake)
    assert manifest_of(site)["label"] == label_of(site) == "later"
    if (folder := Folder(site)).s3:
        table = run_examples("docs/publishing.md")["load"](folder.key, folder.s3)
        assert table["label"].to_pylist() == ["later"] * victim.PARTS
