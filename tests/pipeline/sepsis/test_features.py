from pipeline.sepsis import features as sepsis


def test_a_dose_equal_to_an_edge_goes_up():
    doses = [0, 0.0004, 0.001, 49.999, 50, 180, 529.9996, 9000]
    assert sepsis.dose_levels(doses, sepsis.PUBLISHED_EDGES["iv"]).tolist() == [0, 0, 1, 1, 2, 3, 4, 4]


def test_coordinates_and_labels_follow_the_action_index():
    assert (sepsis.ACTION_COORDINATES @ [5, 1]).tolist() == list(range(25))
    assert sepsis.action_labels(sepsis.PUBLISHED_EDGES)[5] == "fluid: under 50 mL/4 h; vasopressor: none"
