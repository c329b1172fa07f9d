import pytest

import dynnet as dn


def failed(net):
    return "".join(item.letter for item in net.check_assumptions().failed)


def test_the_papers_example_meets_all_that_can_be_told(six_node):
    result = six_node.check_assumptions()
    assert result.ok
    assert [item.ok for item in result] == [True] * 7 + [None] * 2


def test_a_structure_leaves_values_open(six_node):
    for keep_noise in (True, False):
        result = six_node.structure(keep_noise).check_assumptions()
        assert result.ok
        assert "".join(item.letter for item in result if item.ok is None) == "bdehi"


@pytest.mark.parametrize(
    ("edges", "letters"),
    [
        ({"G": {("pump", "tank"): 2, ("tank", "pump"): 0.5}}, "abc"),
        ({"G": {("tank", "pump"): dn.lag_tf([0, 3])}}, "b"),
        ({"G": {("tank", "pump"): dn.Known(-0.5)}}, "c"),
        ({"H": {("inflow", "tank"): dn.lag_tf([1], [1, -1.2])}}, "d"),
        ({"H": {("inflow", "tank"): dn.lag_tf([1, 2])}}, "de"),
        # The second row makes up the rank at the first one's zero.
        (
            {"H": {("inflow", "tank"): dn.lag_tf([1, 2]), ("inflow", "pump"): dn.lag_tf([1, 3])}},
            "e",
        ),
        ({"H": {("other", "tank"): 1}}, "de"),
        ({"R": {("setpoint", "pump"): dn.Unknown()}}, "f"),
        ({"R": {("setpoint", "tank"): 1}}, "g"),
    ],
)
def test_each_item_can_fail(tank, edges, letters):
    assert failed(tank.with_edges(**edges)) == letters


def test_a_zero_principal_minor_is_found_in_a_regular_matrix():
    net = dn.DynamicNetwork({("a", "b"): 2, ("b", "a"): 0.5, ("b", "c"): 1, ("c", "a"): 1})
    assert "through a, b has gain 1" in net.check_assumptions()["a"].detail
