"""A block of users' histories as CSR matrices, which is how the scoring tasks get them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prefdiff_spark._engines.tiled.arrow_batches import Part
from prefdiff_spark._engines.tiled.items import Catalogue
from prefdiff_spark._engines.tiled.kernels.csr import CSR, indptr_of
from prefdiff_spark._engines.tiled.local_table import LocalTable
from prefdiff_spark._engines.tiled.segments import segment_indices
from prefdiff_spark._links.rows import DAY
from prefdiff_spark._method.weights import OLDEST


class UserBlock(NamedTuple):
    """Consecutive users. Each matrix is users × items."""

    users: pa.Array  # their ids
    segment: np.ndarray  # by user
    sums: np.ndarray  # users × `Plan.summed_terms`: M, for each term that it sums
    seen: CSR  # with the links' weights as data, if they have any
    probe: CSR
    excluded: CSR
    ages: np.ndarray | None  # of each seen link, in days before its user's latest

    def slice_users(self, first: int, end: int) -> "UserBlock":
        links = slice(self.seen.indptr[first], self.seen.indptr[end])
        return UserBlock(
            users=self.users.take(np.arange(first, end)),  # a slice would be pickled whole
            segment=self.segment[first:end],
            sums=self.sums[first:end],
            seen=self.seen.slice_rows(first, end),
            probe=self.probe.slice_rows(first, end),
            excluded=self.excluded.slice_rows(first, end),
            ages=None if self.ages is None else self.ages[links],
        )

    def start(self, half_life: float | None) -> CSR:
        """The seen items, with the resource f that each starts with, given the history's fading."""
        if half_life is None or self.ages is None:
            return self.seen
        resource = np.exp2(-np.minimum(self.ages / np.float32(half_life), OLDEST))
        if self.seen.has_data:
            resource = resource * self.seen.data
        return self.seen.with_data(resource)


def user_blocks(
    catalogue: Catalogue,
    segment_names: pa.Array,
    histories: LocalTable,
    sums: LocalTable | None = None,
) -> Iterator[Part]:
    """The stage that makes a `UserBlock` of each block of histories."""
    for scope, block in histories.blocks():
        rows = histories.rows(scope, block)
        sum_rows = None if sums is None else sums.rows(scope, block)
        yield Part(scope, block, 0, to_user_block(catalogue, segment_names, rows, sum_rows))


def to_user_block(
    catalogue: Catalogue, segment_names: pa.Array, rows: pa.Table, sum_rows: pa.Table | None = None
) -> UserBlock:
    """From rows of the table of histories, and perhaps rows of `row_in_block` and `sums`."""
    rows = rows.sort_by("row_in_block")

    def matrix(name: str) -> CSR:
        lengths = pc.list_value_length(rows[name]).to_numpy()
        return CSR.from_lengths(lengths, _flat(rows[name], catalogue.index_dtype))

    seen = matrix("seen")
    if "weight" in rows.column_names:
        seen = seen.with_data(_flat(rows["weight"], np.float32))
    ages = None
    if "time" in rows.column_names:
        ages = _ages(_flat(rows["time"], np.int64), seen.lengths)
    segment = np.zeros(len(rows), np.int32)
    if "segment" in rows.column_names:
        segment = segment_indices(rows["segment"], segment_names)
    sums = np.empty((len(rows), 0))
    if sum_rows is not None:
        sums = _sums_by_user(rows["row_in_block"].to_numpy(), sum_rows)
    users = rows["user"].combine_chunks()
    return UserBlock(users, segment, sums, seen, matrix("probe"), matrix("excluded"), ages)


def _ages(times: np.ndarray, links_per_user: np.ndarray) -> np.ndarray:
    lengths = links_per_user[links_per_user > 0]  # `reduceat` cannot take an empty range
    latest = np.maximum.reduceat(times, indptr_of(lengths)[:-1])
    return ((np.repeat(latest, lengths) - times) / DAY).astype(np.float32)


def _sums_by_user(rows_in_block: np.ndarray, sum_rows: pa.Table) -> np.ndarray:
    """A user with no link has no row of sums, and relays nothing. A 1 is safe to divide by."""
    given = _flat(sum_rows["sums"], np.float64).reshape(len(sum_rows), -1)
    sums = np.ones((len(rows_in_block), given.shape[1]))
    sums[rows_in_block.searchsorted(sum_rows["row_in_block"].to_numpy())] = given
    return sums


def _flat(lists: pa.ChunkedArray, dtype: type) -> np.ndarray:
    return pc.list_flatten(lists).to_numpy().astype(dtype)
