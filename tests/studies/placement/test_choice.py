import pytest

from mpcd.errors import InputError
from mpcd.studies.placement.afv_sites import AfvSiting
from mpcd.studies.placement.choice import read_choice
from mpcd.studies.placement.pcv_sites import PcvSiting
from tests.support.sites import model_of

INP = """
[JUNCTIONS]
A 0 1
B 0 1
C 0 1
D 0 1
[RESERVOIRS]
R 70
[PIPES]
main-1 R A 100 300 110
main-2 A B 100 152.4 110
check B C 100 100 110 0 CV
shut A C 100 100 110 0 Closed
twig C D 100 50 110
[OPTIONS]
Units LPS
[END]
"""


def links(*choice, **tables):
    found = PcvSiting(1, read_choice("pcv", *choice)).candidates(model_of(INP, **tables))
    return {f"{valve.id}>{valve.junction}" for valve in found}


def test_valves_go_either_way_on_open_pipes_but_not_into_a_source_or_against_a_check_valve():
    expected = {"main-1>A", "main-2>A", "main-2>B", "check>C", "twig>C", "twig>D"}
    assert links(None, None) == expected


def test_the_sites_own_link_and_outlet_are_taken():
    own = [{"link": "main-1", "outlet": "A"}]
    assert links(["main*"], None, pcv=own) == {"main-2>B"}


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ((["main-?, twig"], ["main-2"]), {"main-1", "twig"}),
        ((["check", "twig"], None), {"check", "twig"}),
        ((None, ["m*"]), {"check", "twig"}),
        ((None, None, "100-152"), {"main-2", "check"}),
        ((None, None, "150-"), {"main-1", "main-2"}),
        ((None, None, "-100 mm"), {"check", "twig"}),
        ((None, None, "300"), {"main-1"}),
    ],
)
def test_links_are_chosen_by_id_wildcard_and_diameter(choice, expected):
    assert {name.partition(">")[0] for name in links(*choice)} == expected


def test_a_junction_has_the_diameter_of_its_widest_link():
    siting = AfvSiting(1, 5, read_choice("afv", None, ["A"], "100-"))
    assert [valve.id for valve in siting.candidates(model_of(INP))] == ["B", "C"]


@pytest.mark.parametrize("text", ["wide", "300-100", "1-2-3", "nan"])
def test_bad_diameters_are_explained(text):
    with pytest.raises(InputError, match=f"--pcv-diameter {text}: write millimetres"):
        read_choice("pcv", None, None, text)


def test_an_unknown_id_names_the_option_and_the_nearest():
    with pytest.raises(InputError, match=r"--pcv-not-at: there is no link 'twigg'.*'twig'"):
        links(None, ["twigg"])
