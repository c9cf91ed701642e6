"""A kernel gets exactly the numbers that it is passed, or refuses them."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from jointva.kernels.arguments import Floats1, Floats3, Integers2
from jointva.kernels.compiling import entry_point


class Record(NamedTuple):
    table: Integers2
    count: int
    cube: Floats3


@entry_point
def weighted_sums(record: Record, scale: float, sums: Floats1):
    """Weights each entry by its position, so that a wrong stride or shape shows."""
    if record.count == -7:
        raise ValueError("minus seven")
    for i, j, k in np.ndindex(record.cube.shape):
        sums[0] += (i + 10 * j + 100 * k) * record.cube[i, j, k]
    for i, j in np.ndindex(record.table.shape):
        sums[1] += (i + 10 * j) * record.table[i, j]
    sums[2] = scale * record.count


GOOD = Record(np.ones((2, 3), dtype=np.int64), 1, np.ones((2, 3, 4)))


@given(array_shapes(min_dims=3, max_dims=3, min_side=0), st.integers(-5, 2**53), st.floats(-1e9, 1e9))
def test_any_shape_and_number_arrives(shape, count, scale):
    rng = np.random.default_rng(0)
    record = Record(rng.integers(-(2**40), 2**40, shape[1:]), np.int64(count), rng.normal(size=shape))
    sums = np.zeros(3)
    weighted_sums(record, scale, sums)
    i, j, k = np.indices(shape)
    rows, columns = np.indices(shape[1:])
    expected = [((i + 10 * j + 100 * k) * record.cube).sum(), ((rows + 10 * columns) * record.table).sum()]
    np.testing.assert_allclose(sums, [*expected, scale * count], rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("table", GOOD.table.astype(np.int32)),
        ("table", GOOD.table.astype(float)),
        ("table", GOOD.table.astype(np.uint64)),
        ("table", GOOD.table.astype(GOOD.table.dtype.newbyteorder())),
        ("table", GOOD.table.T),
        ("table", GOOD.table[0]),
        ("table", GOOD.table.tolist()),
        ("cube", GOOD.cube[:, :, ::2]),
        ("cube", GOOD.cube.astype(np.float32)),
        ("cube", None),
        ("count", 1.5),
        ("count", 2**70),
    ],
)
def test_another_type_is_refused_by_name(field, value):
    with pytest.raises(TypeError, match=f"In weighted_sums, record.{field} must be"):
        weighted_sums(GOOD._replace(**{field: value}), 1.0, np.zeros(3))


@pytest.mark.parametrize("arguments", [(GOOD, 1.0), (None, 1.0, np.zeros(3)), (GOOD[:2], 1.0, np.zeros(3))])
def test_a_missing_argument_is_refused(arguments):
    with pytest.raises(TypeError, match="weighted_sums"):
        weighted_sums(*arguments)


def test_arrays_at_odd_addresses_or_with_their_byte_order_named_are_taken():
    table = np.frombuffer(b"." + GOOD.table.tobytes(), np.int64, offset=1).reshape(GOOD.table.shape)
    cube = np.frombuffer(b"." + GOOD.cube.tobytes(), offset=1).reshape(GOOD.cube.shape)
    found = np.zeros(3, np.dtype(float).newbyteorder().newbyteorder())
    expected = np.zeros(3)
    weighted_sums(Record(table, 1, cube), 1.0, found)
    weighted_sums(GOOD, 1.0, expected)
    np.testing.assert_array_equal(found, expected)


def test_an_error_in_a_kernel_reaches_the_caller():
    with pytest.raises(ValueError, match="minus seven"):
        weighted_sums(GOOD._replace(count=-7), 1.0, np.zeros(3))
