from datetime import timedelta

import pytest

from mpcd.control import summaries
from mpcd.records import alarms as alarm_codes
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.responses import response_to
from mpcd.records.run import Input
from mpcd.reports.operation.alarms import grouped, listed
from tests.support.samples import START


def groups(*spans):
    """Each span is a code, with the minutes at which it was raised and cleared."""
    episodes = [
        Episode(
            *(f"{code}@{minutes[0]}", "village", code),
            *(START + timedelta(minutes=minute) for minute in minutes),
            *(None, None, ""),
        )
        for code, *minutes in spans
    ]
    return [[alarm.id for alarm in group] for group in grouped(listed(episodes))]


def test_a_burst_takes_in_the_effects_that_came_and_went_before_it_was_named():
    assert groups(
        ("low_pressure", -200, -100),
        ("guard_active", 0, 10),
        ("unexplained_flow", 30, 150),
        ("low_pressure", 160, 170),
    ) == [["low_pressure@160"], ["unexplained_flow@30", "guard_active@0"], ["low_pressure@-200"]]


def test_a_chain_of_effects_goes_under_its_first_cause_but_a_later_fault_is_no_cause():
    assert groups(("closed_link", 0, 50), ("low_pressure", 40, 90), ("guard_active", 60, 90)) == [
        ["closed_link@0", "low_pressure@40", "guard_active@60"]
    ]
    assert len(groups(("no_plan", 0, 10), ("plant_unreachable", 20, 30))) == 2


@pytest.mark.parametrize(
    ("tag", "quality", "expected"),
    [
        (
            "logger.J.1.pressure",
            "BadSensorFailure",
            "the logger at J.1 ({}) has a failed instrument",
        ),
        ("meter.M.flow", "BadNoCommunication", "the meter on M ({}) has lost contact with SCADA"),
        (
            "pcv.V1.in_force",
            "BadOdd",
            "the reported setting of PCV V1 ({}) is marked as bad by SCADA",
        ),
    ],
)
def test_a_bad_input_is_told_in_an_operators_words(tag, quality, expected):
    found = Input(tag, None, quality, None, f"has quality {quality}", "nothing")
    assert summaries.bad_input(found) == expected.format(tag)


def test_every_alarm_says_what_has_happened_and_what_to_do():
    codes = [
        code for name, code in vars(alarm_codes).items() if name.isupper() and type(code) is str
    ]
    assert len({response_to(code).title for code in (*codes, "unknown")}) == len(codes) + 1
    assert not any(response_to(code).may_shelve for code in codes if code.startswith("guard"))
