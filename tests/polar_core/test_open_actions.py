import numpy as np

from polar_core.open_actions import narrowed


def test_preferences_apply_in_turn_and_never_leave_a_row_empty():
    allowed, first, second = np.random.default_rng(0).random((3, 200, 4)) < 0.5
    allowed[:, 0] |= ~allowed.any(axis=1)
    for row, result in enumerate(narrowed(allowed, first, None, second)):
        expected = set(np.flatnonzero(allowed[row]))
        for preference in (first, second):
            expected = expected & set(np.flatnonzero(preference[row])) or expected
        assert set(np.flatnonzero(result)) == expected


def test_none_stands_for_all_actions():
    assert narrowed(None, None) is None
    assert narrowed(None, np.array([[True, False], [False, False]])).tolist() == [[True, False], [True, True]]
