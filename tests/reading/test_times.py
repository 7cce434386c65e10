"""What passes as a time, in every format."""

from datetime import datetime, timedelta, timezone

import pytest

from prefdiff_spark._runtime.errors import DataError

SIX = 1709272800  # 2024-03-01 06:00 UTC
DAY = SIX - 6 * 3600
NUMBERS = [SIX, SIX * 10**3, SIX * 10**6, SIX * 10**9, 2024030106, 202403010600, 20240301060000]
WRITTEN = {
    SIX: "2024-03-01 07:00:00.000+01|2024-03-01 06:00:00 UTC|20240301T060000Z|01-Mar-2024 06:00|"
    "1 March 2024 6:00 AM|Mar 1, 2024, 6:00 AM|March 1st, 2024 at 6:00am|01MAR2024:06:00:00|"
    "Fri, 01 Mar 2024 06:00:00 GMT|Fri Mar 01 07:00:00 +0100 2024|01/Mar/2024:06:00:00 +0000|"
    "Fri Mar  1 06:00:00 2024|Fri Mar 01 2024 07:00:00 GMT+0100|2024/3/1 6:00|"
    "Feb 29, 2024 10:00 PM -0800",
    DAY: "01-Mar-2024|01-MAR-24|1 Mar 24|2024-Mar-01|Friday, March 1, 2024|2024-03-01|20240301",
}


def test_real_times(read, write, parquet, tmp_path):
    texts = [(text, time) for time in WRITTEN for text in WRITTEN[time].split("|")]
    texts += [(str(number), SIX) for number in NUMBERS]
    write("user;item;time\n" + "".join(f"{text};1;{text}\n" for text, _ in texts))
    parquet(user=[*map(str, NUMBERS)], item=[2] * len(NUMBERS), time=NUMBERS)
    expected = [(text, 1, time) for text, time in texts] + [(str(n), 2, SIX) for n in NUMBERS]
    assert read(tmp_path, until="2030-01-01") == sorted(expected, key=str)


@pytest.mark.long
def test_a_count_is_no_time_though_it_gives_an_order(read, write, parquet):
    paths = [write("user,item,time\n1,2,45352\n"), parquet(user=[1], item=[2], time=[45352.0])]
    for path in (*paths, write('{"user": 1, "item": 2, "time": 45352}', "links.json")):
        with pytest.raises(DataError, match="day number"):
            read(path, until="2024-03-02")
    assert read(paths[0], time=True) == read(paths[1], until="50000") == [(1, 2, 45352)]


@pytest.mark.parametrize(
    ("folders", "pattern", "time"),
    [
        ("dt=2024-03-01", "dt=2024-*/*.csv", DAY),
        ("dt=2024030106", "dt=2024030106", SIX),
        ("a b/ts=2024-03-01 06%3A00%3A00", "", SIX),
        ("year=2024/month=3/day=01", "year=2024/month=*", DAY),
        ("dt=2024-03-01/hour=6", "", SIX),
    ],
)
def test_folders_give_times(read, write, tmp_path, folders, pattern, time):
    write("user,item\n1,2\n", f"{folders}/part.csv")
    assert read(tmp_path / pattern, time=True) == [(1, 2, time)]


def test_a_timestamp_beats_a_folder(read, parquet, tmp_path):
    parquet("dt=2024-03-02/a.parquet", user=[1], item=[2], logged=[datetime(2024, 3, 1, 6)])
    assert read(tmp_path, time=True) == [(1, 2, SIX)]


def test_ages_need_a_time_only_if_given(inputs, read, write):
    path = write("user,item,day\n1,2,3\n")
    assert read(path, ages="auto") == [(1, 2)]
    with pytest.raises(DataError, match=r"--half-life, --history-half-life.*--time-col"):
        read(path, ages="given")
    for content, timed in [(f"1,2,5,{SIX}\n", True), ("user,item\n1,2\n", False)]:
        found = inputs(write(content))
        assert (found.links()[0].columns, found.has_times) == (["user", "item"], timed)


@pytest.mark.long
@pytest.mark.parametrize("typed", [False, True])
def test_with_ages_a_link_needs_a_time_that_has_come(read, write, parquet, typed):
    late = int((datetime.now(timezone.utc) + timedelta(days=2)).timestamp())

    def with_row(event, time, **flags):
        path = write(f"user,item,event,ts\n1,1,buy,{SIX}\n1,2,{event},{time or ''}\n")
        if typed:
            path = parquet(user=[1, 1], item=[1, 2], event=["buy", event], ts=[SIX, time])
        return [row[1] for row in read(path, ages="auto", events="buy", **flags)]

    assert with_row("view", None) == [1, 2]
    assert with_row("buy", late, until="2025-01-01") == [1]
    assert with_row("buy", None, max_malformed=0.5) == [1]
    with pytest.raises(DataError, match="dated in the future"):
        with_row("buy", late)


@pytest.mark.parametrize("since", ["2024", "202403"])
def test_a_year_or_a_month_is_no_epoch(read, parquet, since):
    path = parquet(user=[1], item=[2], timestamp=[1600000000])
    with pytest.raises(DataError, match=f"--since {since} counts seconds"):
        read(path, since=since)
    assert read(path, since="1970-01-01") == [(1, 2, 1600000000)]
