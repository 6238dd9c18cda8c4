"""Stored names: each belongs to one class, and outlives a renaming."""

from dataclasses import dataclass, make_dataclass

import numpy as np
import pytest

from polar_core import storage
from polar_core.storage import storable


@pytest.fixture(autouse=True)
def separate_registry(monkeypatch):
    monkeypatch.setattr(storage, "_CLASSES", {})


def stored_by_an_earlier_release(**fields):
    arrays = storage.to_arrays((storable(make_dataclass("Old", fields))(**fields),))
    storage._CLASSES.clear()
    return arrays


def test_a_renamed_class_and_field_load_and_are_saved_under_their_new_names():
    arrays = stored_by_an_earlier_release(sizes=np.arange(3), kept="a")

    @storable(formerly=["Old"], renamed={"sizes": "eigenvalues"})
    @dataclass
    class New:
        eigenvalues: np.ndarray
        kept: str
        added: int = 7

    (loaded,) = storage.from_arrays(arrays)
    assert (type(loaded), loaded.eigenvalues.tolist(), loaded.kept, loaded.added) == (New, [0, 1, 2], "a", 7)
    again = storage.to_arrays(loaded)
    assert b"Old" not in again["structure"].tobytes() and b"sizes" not in again["structure"].tobytes()
    assert storage.from_arrays(again).eigenvalues.tolist() == [0, 1, 2]


def test_a_migration_changes_what_a_field_holds():
    arrays = stored_by_an_earlier_release(sd=3.0)

    @storable(migrate=lambda fields: {"variance": fields["sd"] ** 2} if "sd" in fields else fields)
    @dataclass
    class Old:
        variance: float

    assert storage.from_arrays(arrays) == (Old(9.0),)
    assert storage.from_arrays(storage.to_arrays(Old(2.0))) == Old(2.0)


def test_two_classes_cannot_share_a_stored_name():
    storable(make_dataclass("Twin", []))

    @dataclass
    class Twin:
        pass

    with pytest.raises(TypeError, match="cannot be stored as Twin"):
        storable(Twin)
    with pytest.raises(TypeError, match="cannot be stored as Twin"):
        storable(formerly=["Twin"])(make_dataclass("Other", []))
    with pytest.raises(TypeError, match="not storable"):
        storage.to_arrays(Twin())


@pytest.mark.parametrize("renamed", [{"old": "missing"}, {"a": "b"}])
def test_an_alias_leads_from_a_former_field_to_a_present_one(renamed):
    with pytest.raises(TypeError, match="renamed"):
        storable(renamed=renamed)(make_dataclass("Model", ["a", "b"]))
