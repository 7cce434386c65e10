"""`python -m tests.loading.victim MOMENT FLAGS...` is a load that stands still at that moment.

It says so on stdout, and goes on when it gets a line on stdin.
"""

import sys

from prefdiff_spark._cli.main import main
from prefdiff_spark._loading.postgresql import Postgresql
from prefdiff_spark._loading.result import Result
from prefdiff_spark._loading.sqlite import Sqlite

moment, *flags = sys.argv[1:]
batches, was_replaced = Result.batches, Result.was_replaced


def reach(now):
    if now == moment:
        print(now, flush=True)
        sys.stdin.readline()


def batches_with_a_pause(result, table):
    for number, batch in enumerate(batches(result, table)):
        if table == "recommendations" and number == 1:
            reach("middle")
        yield batch


def last_check(result):
    answer = was_replaced(result)
    reach("before the commit")
    return answer


Result.batches = batches_with_a_pause
Result.was_replaced = last_check
Postgresql.tidy = Sqlite.tidy = lambda database, tables: reach("after the commit")
sys.exit(main(["load", *flags]))
