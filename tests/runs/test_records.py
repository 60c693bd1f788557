import dataclasses

import pytest

from upde.runs.records import FIT_RECORD, RECORDS, Record


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_record_is_stored(name):
    record = RECORDS[name]
    assert set(record.fields.values()) == {field.name for field in dataclasses.fields(record.kind)}


def test_every_field_of_a_fit_is_stored_here_or_apart():
    fields = {field.name for field in dataclasses.fields(FIT_RECORD.kind)}
    assert fields - set(FIT_RECORD.fields.values()) == {"data", "equation", "modules"}


def test_a_renamed_attribute_keeps_its_stored_name():
    kind = dataclasses.make_dataclass("Renamed", ["width", ("added", int, 7)])
    record = Record.of(kind, "w added", w="width")
    assert record.stored(kind(3)) == {"w": 3, "added": 7}
    assert record.restored({"w": 3}) == kind(3)
