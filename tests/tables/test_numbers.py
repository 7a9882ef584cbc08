import random

import pytest

from torchrcc import InputError
from torchrcc.tables.numbers import parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5%", 0.05),
        ("2,5 %", 0.025),
        ("0,05", 0.05),
        ("0,125", 0.125),
        ("-.5", -0.5),
        (".5e3", 500),
        ("1.234", 1.234),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("\u22123", -3),
    ],
)
def test_typed_numbers(text, value):
    assert parse_number(text, "delta") == value


@pytest.mark.parametrize("text", ["1,234", "010", "", "inf", "nan", "1e999", "1_000", "1,23,4", "1 2", "5%%"])
def test_doubtful_numbers_are_refused_by_name(text):
    with pytest.raises(InputError, match="^delta is"):
        parse_number(text, "delta")


def test_every_float_reads_back():
    generator = random.Random(0)
    for _ in range(2000):
        value = generator.uniform(-1, 1) * 10.0 ** generator.randint(-30, 30)
        assert parse_number(repr(value), "value") == value
