import csv
import re
from datetime import timedelta

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd_adapters.files.history import read_history
from mpcd_adapters.files.sources import Hints
from tests.studies.hindcast.recordings import START, as_csv, model, recorded

COLUMNS = recorded(4)
CLEAN = as_csv(COLUMNS)
C, V1 = "logger.C.pressure", "pcv.V1.in_force"


@pytest.fixture
def read(tmp_path):
    def read(text, *overrides, watch=None):
        (tmp_path / "history.csv").write_text(text)
        return read_history(model(*overrides), tmp_path / "history.csv", watch)

    return read


def as_long(text):
    header, *rows = (line.split(",") for line in text.splitlines())
    cells = (f"{tag},{row[0]},{row[k]}\n" for row in rows for k, tag in enumerate(header) if k)
    return "Tag,Timestamp,Value\n" + "".join(cells)


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        (CLEAN, ()),
        (as_long(CLEAN), ()),
        (re.sub(r"(?m)^(?=[a-z])", "[default]Works/", as_long(CLEAN)), ()),
        (re.sub(r"(?m)^[a-z][^,]+", lambda tag: tag[0].replace(".", "/"), as_long(CLEAN)), ()),
        (re.sub(r"(?m)^([a-z][^,]+)", r'"ns=2;s=\1.Value"', as_long(CLEAN)), ()),
        (CLEAN.upper().replace("_", " ").replace(":00,", ":00:04,"), ()),
        (
            as_csv(
                {
                    f"{t} (kPa)" if t == C else t: v * (9.80665 if t == C else 1)
                    for t, v in COLUMNS.items()
                }
            ),
            (),
        ),
        (
            as_csv(
                {
                    "PT101" if t == C else t: v / (10.197162 if t == C else 1)
                    for t, v in COLUMNS.items()
                }
            ),
            (f'tags."{C}"={{node="s=PT101", unit="bar"}}',),
        ),
    ],
)
def test_an_export_in_any_form_gives_the_same_history(read, text, overrides):
    file = read(text, *overrides)
    assert (file.history.start, file.watched, file.warnings) == (START, ("E",), [])
    for tag, values in COLUMNS.items():
        assert file.history.read[tag][::4] == pytest.approx(values)


def test_uneven_readings_keep_their_times_and_a_setpoint_holds_until_it_changes(read):
    rows = [
        ("00:00", V1, 30),
        ("00:07", C, 20),
        ("00:09", C, 21),
        ("01:40", V1, 35),
        ("02:50", C, 22),
    ]
    history = read(
        "time,tag,value\n" + "".join(f"2026-06-01 {t},{g},{v}\n" for t, g, v in rows)
    ).history
    slots = np.flatnonzero(np.isfinite(history.read[C]))
    assert [f"{history.instant(slot):%H:%M}" for slot in slots] == ["00:07", "02:50"]
    assert history.read[C][slots].tolist() == [20, 22]
    assert history.held[V1].tolist() == [30] * 7 + [35] * 5


def test_the_repeated_hour_of_autumn_is_two_hours(read):
    text = f"time,{C}\n" + "".join(
        f"2026-10-25 0{h}:00,{20 + k}\n" for k, h in enumerate([0, 1, 1, 2])
    )
    history = read(text, "horizon.timezone=Europe/London").history
    assert history.read[C][::4].tolist() == [20, 21, 22, 23]
    assert history.instant(12) - history.start == timedelta(hours=3)
    assert "set horizon.timezone" in read(text).warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN.replace(",78.0,", ",Bad Input,", 1), "line 2, .*'Bad Input'.*a gap"),
        (CLEAN.replace(",78.0,", ",-9999,", 1), "-9999 m at 2026-06-01 00:00 is outside.*a gap"),
        (CLEAN.replace(",78.0,", ",4.2,"), "water level, not a head"),
        (CLEAN.replace("pcv.S2", "pcv.S3"), "no values for 'pcv.S2.in_force'.*own settings"),
        (CLEAN.replace("pcv.S2", "pcv.S3"), "ignores 'pcv.S3.in_force'. Did you mean"),
        (CLEAN, "no logger for 'logger.E.pressure'. With --watch all"),
    ],
)
def test_what_cannot_be_used_is_named(read, text, warning):
    assert any(re.search(warning, found) for found in read(text, watch=[]).warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "time,PT101\n2026-06-01 00:00,20\n",
            "no reading of the site's.*such as logger.C.pressure",
        ),
        (CLEAN.replace("logger.G", "logger.C"), "two columns are for 'logger.C.pressure'"),
        (CLEAN.replace(C, f"{C} (L/s)"), "unknown unit. Use one of m"),
        (CLEAN.replace("2026", "1926", 1), "from 1926-06-01 to 2026-06-01"),
    ],
)
def test_a_history_that_cannot_be_replayed_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_loggers_file_is_known_by_its_name_and_may_have_a_unit_of_its_own(tmp_path):
    header = '"ch",1,"pressure","{}"\n"time",01/06/26,0{}:00,60,"min",2\n'
    (tmp_path / "C_2026-06-01.txt").write_text(header.format("m", 0) + "20\n21\n")
    (tmp_path / "C_2026-06-02.txt").write_text(header.format("ft", 2) + "100\n50\n")
    (tmp_path / "meter.M1.flow.csv").write_text("time,FT101\n2026-06-01 00:00,7\n")
    history = read_history(model(), tmp_path, []).history
    assert history.read[C][::4] == pytest.approx([20, 21, 30.48, 15.24])
    assert history.read["meter.M1.flow"][0] == 7


def test_the_reference_exports_give_the_histories_of_their_clean_files(shared):
    if not (listing := shared / "histories" / "expected.csv").exists():
        pytest.skip(f"{listing} is absent")
    north, south = "meter.M1.flow", "meter.M2.flow"
    hints = Hints(rename={"north": north, "south": south, "flow 1": north, "flow 2": south})
    for row in csv.DictReader(listing.read_text().splitlines()):
        if not row["file"].startswith("ramp"):
            found, clean = (
                read_history(model(), listing.with_name(row[key]), [], hints).history
                for key in ("file", "same_as")
            )
            np.testing.assert_equal((found.seconds, found.read), (clean.seconds, clean.read))
