"""Rights that end at the output's parent. tests/platforms has a server that enforces them."""

import pytest

from prefdiff_spark._publishing import PublishError
from prefdiff_spark._publishing.hadoop import HadoopStore


def allow_only_below(monkeypatch, prefix):
    def limited(operation):
        def run(store, place, *arguments):
            if not str(place).startswith(f"/disk/{prefix}/"):
                raise PermissionError(f"403 on {place}")
            return operation(store, place, *arguments)

        return run

    for name in ("exists", "read", "write", "remove"):
        monkeypatch.setattr(HadoopStore, name, limited(getattr(HadoopStore, name)))


@pytest.mark.parametrize("name", ["team/out", "team/new/out"])
def test_nothing_above_the_parent_is_needed(objects, monkeypatch, name):
    allow_only_below(monkeypatch, "team")
    objects.publish("first", name)
    objects.publish("second", name)
    assert objects.label(name) == "second"


def test_an_output_beyond_the_rights_is_refused(objects, monkeypatch):
    allow_only_below(monkeypatch, "team")
    with pytest.raises(PublishError, match=r"403 on /disk/other/.*permissions"):
        objects.publish("first", "other/out")
